"""The residual that rounding accounts for in an equation, from its values at five points on a line.

Each rule first asks that the values have a shape which a jump, a pole or the edge of the domain
cannot give them. A value that is NaN or infinite fits no shape, so it is never evidence of a root.
A rule returns the largest residual that it accounts for, or zero if the shape does not fit. All
functions work on each equation separately.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

# The probes are these numbers of steps from the centre: first the inner pair, then the outer. They
# are uneven, as even steps along the stairs of a rounded function would often show no noise at all.
NODES = (5, -6, 11, -13)
SMOOTH = 0.03  # Values fit a line or a parabola if they stray by less than this share of its rise.
NOISE = 12.0  # A residual of up to this multiple of the estimated noise is put down to noise.
# Noise of up to this many roundings of the changes arises at the probes, and is not there at x.
OWN_ROUNDINGS = 4.0
TOUCH = 0.003  # A parabola touches zero if its vertex is within this share of the residual from it.
LEAST_POWER = 0.25  # A side that rises as a lower power of the distance is taken for a jump.
GREATEST_POWER = 6.0  # A side that rises as a higher power is taken for a penalty outside a domain.

Changes = Sequence[jax.Array]  # Each entry is F at one of `NODES`, minus F at the centre.


def _weights_blind_to(shape: np.ndarray) -> list[float]:
    """Weights of length 1 on the changes, which cancel any parabola and any multiple of `shape`."""
    nodes = np.array(NODES, float)
    weights = np.linalg.svd(np.stack([nodes, nodes**2, shape]))[2][-1]
    return (weights / math.hypot(*weights, weights.sum())).tolist()


# Noise shows in all three of these. A cubic term, or a jump on either side, is missed by one.
_NOISE_WEIGHTS = [
    _weights_blind_to(shape)
    for shape in (np.power(NODES, 3), np.greater(NODES, 0), np.less(NODES, 0))
]


def by_line(changes: Changes, resolution: jax.Array) -> jax.Array:
    """If the values lie on a line: its rise over `resolution` steps, plus their noise."""
    slope = (changes[2] - changes[3]) / (NODES[2] - NODES[3])
    misfit = _largest([change - slope * node for change, node in zip(changes, NODES, strict=True)])
    straight = misfit < SMOOTH * NODES[2] * abs(slope)
    return _if_finite(straight, resolution * abs(slope) + NOISE * _noise(changes))


def by_broken_line(residual: jax.Array, changes: Changes, resolution: jax.Array) -> jax.Array:
    """If each side is straight and the equation changes sign: the gentler rise over `resolution`.

    A complementarity condition has that shape where both of its arguments vanish.
    """
    straight = jnp.maximum(*(abs(_power(changes, side) - 1) for side in (0, 1))) < SMOOTH
    slope = jnp.minimum(*(abs(changes[side] / NODES[side]) for side in (0, 1)))
    return _if_finite(straight & _crosses(residual, changes), resolution * slope)


def by_sides(residual: jax.Array, changes: Changes, resolution: jax.Array) -> jax.Array:
    """The rise over `resolution` steps, if a side of the centre follows a power of the distance.

    That covers kinks, and roots like that of ∛x. Unless the equation changes sign, only the side
    on which it changes less counts, as the other may be a penalty at the edge of the domain.
    """
    ahead, behind = (jnp.nan_to_num(abs(changes[i] / NODES[i]), nan=jnp.inf) for i in (0, 1))
    # A small jump lowers the power of its own side, so both sides are scaled by the greater one.
    power = jnp.fmax(_power(changes, 0), _power(changes, 1))
    rises = [_rise(changes, side, resolution, jnp.minimum(power, 1)) for side in (0, 1)]
    gentler = jnp.where(ahead <= behind, rises[0], rises[1])
    return jnp.where(_crosses(residual, changes), jnp.maximum(*rises), gentler)


def by_multiple_root(residual: jax.Array, changes: Changes, reach: jax.Array) -> jax.Array:
    """The rise over `reach` steps from a root at which the slope vanishes, if there is one."""
    ahead, behind = (changes[i] / NODES[i] for i in (0, 1))
    curvature = (ahead - behind) / (NODES[0] - NODES[1])
    slope = ahead - curvature * NODES[0]
    misfit = _largest([changes[i] - (slope + curvature * NODES[i]) * NODES[i] for i in (2, 3)])
    parabola = misfit < SMOOTH * NODES[2] ** 2 * abs(curvature)
    # The vertex tells a double root from a near miss, such as that of x² + 10⁻¹⁰.
    vertex = residual - slope * (slope / curvature) / 4
    touches = abs(vertex) <= TOUCH * abs(residual) + NOISE * _noise(changes)
    double = _if_finite(parabola & touches, abs(curvature) * reach**2)

    # An equation that changes sign has a root. One that does not must be far flatter than a
    # parabola, for then its values say nothing of a vertex.
    crosses = abs(ahead - behind) < abs(ahead + behind)
    flat = jnp.minimum(_power(changes, 0), _power(changes, 1)) > jnp.where(crosses, 1.25, 3.0)
    within = jnp.minimum(reach, NODES[0] / 2)  # A power says nothing beyond the probes.
    higher = jnp.minimum(_rise(changes, 0, within, 1), _rise(changes, 1, within, 1))
    return jnp.maximum(double, jnp.where(flat, higher, 0))


def _crosses(residual: jax.Array, changes: Changes) -> jax.Array:
    """Whether the equation changes sign between the centre and an inner probe."""
    return ((changes[0] / residual).real <= -1) | ((changes[1] / residual).real <= -1)


def _power(changes: Changes, side: int) -> jax.Array:
    """The power of the distance at which one side rises, or NaN if it turns back."""
    growth = (changes[side + 2] / changes[side]).real
    return jnp.log(growth) / math.log(NODES[side + 2] / NODES[side])


def _rise(changes: Changes, side: int, steps: jax.Array, least: jax.Array | int) -> jax.Array:
    """The change over so many steps to one side, by its own power or by `least` if that is greater.

    It is zero if the side follows no power.
    """
    power = _power(changes, side)
    regular = (power >= LEAST_POWER) & (power <= GREATEST_POWER)
    share = (steps / abs(NODES[side])) ** jnp.maximum(power, least)
    return _if_finite(regular, share * abs(changes[side]))


def _noise(changes: Changes) -> jax.Array:
    """The noise in the values: what is left once a parabola and a cubic or a jump are removed."""
    sums = [
        abs(functools.reduce(jnp.add, (w * c for w, c in zip(row, changes, strict=True))))
        for row in _NOISE_WEIGHTS
    ]
    # Where the other sums see a large cubic term, the least still sees the terms that follow it.
    least = functools.reduce(jnp.minimum, sums) - SMOOTH * _largest(sums)
    own = OWN_ROUNDINGS * float(jnp.finfo(least.dtype).eps) * _largest(changes)
    return jnp.maximum(least - own, 0)


def _largest(values: Sequence[jax.Array]) -> jax.Array:
    return functools.reduce(jnp.maximum, map(jnp.abs, values))


def _if_finite(holds: jax.Array, size: jax.Array) -> jax.Array:
    return jnp.where(holds & jnp.isfinite(size), size, 0)
