"""From one direction to the next, by a rule or from memory, with the safeguards of both."""

import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.box import Box, without
from cgjax.core.space import Space
from cgjax.core.vectors import Scalar, Vector, blockwise, choose
from cgjax.engine import memory as memories
from cgjax.engine import rules
from cgjax.engine.heading import Bearing, Heading, Move, Twin
from cgjax.engine.memory import Memory, Operator
from cgjax.engine.parts import Parts


def initial(parts: Parts, space: Space, x: Vector, preconditioned: bool) -> Heading:
    """The heading before the first gradient."""
    zero = vectors.zeros_like(x)
    if parts.memory:
        memory = memories.empty(space, parts.memory, x, not preconditioned)
        return Heading(Twin(zero, None), jnp.int32(0), None, {}, memory)
    twin = Twin(zero, zero if preconditioned else None)
    older = {"dprev": twin, "yprev": twin} if rules.looks_back(parts.direction, space) else {}
    return Heading(twin, jnp.int32(0), twin.dual, older, None)


def turn(
    parts: Parts,
    space: Space,
    heading: Heading,
    move: Move,
    arrived: Scalar | bool,
    box: Box | None = None,
    precondition: Operator | None = None,
) -> tuple[Heading, Bearing]:
    """The heading at the new point, or the old one unless `arrived`.

    A direction that is not finite or does not descend is replaced by steepest descent.
    """
    held = None if box is None else box.binding(move.x, move.g)

    def reduced(v: Vector) -> Vector:
        return v if held is None else without(held, v)

    def feasible(d: Vector) -> Vector:
        return d if box is None else reduced(without(box.blocked(move.x, d), d))

    def terms(d: Vector) -> list[Vector]:
        """Those of the slope along d, and of ‖d‖²."""
        return [vectors.products(move.true_g or move.g, d), vectors.products(d, d)]

    g = reduced(move.g)
    z = g if heading.z is None or precondition is None else reduced(precondition(g))
    # Where squares would overflow or vanish, steepest descent is scaled to unit size.
    tiny, huge = _squarable_range(space, g)
    extreme = (move.g_max > huge) | ((move.g_max < tiny) & (move.g_max > tiny**1.5))
    size = jnp.where(extreme, move.g_max, 1)
    steepest = feasible(vectors.scale(-1 / size, z))

    allowed: Scalar | bool
    if heading.memory is not None:
        memory = _remember(space, heading, move, arrived, held, precondition)
        d = feasible(memories.direction(space, memory, g, precondition))
        proposed, restarted, allowed = heading._replace(d=Twin(d, None)), memory.pairs == 0, True
        slope, d_d, *along_steepest = space.reduce([*terms(d), *terms(steepest)])
    else:
        memory = None
        # Without bounds or a metric, the new slope and length follow from products at hand.
        plain = box is None and move.true_g is None and precondition is None
        known = {}
        if plain:
            length = space.dot(steepest, steepest)
            along_steepest = [-length * size, length]
            known = {**(move.known or {}), ("g", "g"): length * size * size}
        proposed, restarted, measure = rules.propose(
            parts, space, heading, move, Twin(z, g), reduced, known
        )
        d, allowed = feasible(proposed.d.primal), ~restarted
        if plain:
            slope, d_d = measure()
        else:
            slope, d_d, *along_steepest = space.reduce([*terms(d), *terms(steepest)])

    usable = allowed & (slope < 0) & (d_d > 0) & jnp.isfinite(slope + d_d)
    dual = proposed.d.dual
    twin = choose(usable, Twin(d, dual), Twin(steepest, dual and vectors.scale(-1 / size, g)))
    fresh = ~usable | restarted
    steps = jnp.where(fresh, 0, heading.steps + move.stepped.astype(jnp.int32))
    scaled = usable & (~fresh | (precondition is not None)) & (memory is not None)
    slope, d_d = choose(usable, [slope, d_d], along_steepest)
    turned = choose(arrived, proposed._replace(d=twin, steps=steps), heading)
    # The memory has heeded `arrived` itself, which spares a pass over all its rows.
    return turned._replace(memory=memory), Bearing(slope, d_d, -along_steepest[0] * size, scaled)


def _squarable_range(space: Space, v: Vector) -> tuple[float, float]:
    info = min((jnp.finfo(block.dtype) for block in v), key=lambda info: float(info.max))
    return 1e3 * float(info.tiny) ** 0.5, (float(info.max) / space.size) ** 0.5 / 4


def _remember(
    space: Space,
    heading: Heading,
    move: Move,
    arrived: Scalar | bool,
    held: Vector | None,
    precondition: Operator | None,
) -> Memory:
    """Add the step to the memory."""
    assert heading.memory is not None
    s = move.s or vectors.scale(move.alpha, heading.d.primal)
    y = vectors.subtract(move.g, move.gprev)
    if held is not None:
        # Leaving out the unknowns that stayed on a bound makes the pair describe the others.
        y = without(blockwise(lambda mark, step: mark & (step == 0), held, s), y)
    if move.known is None:
        s_y, s_g = space.dot(s, y), space.dot(s, move.g)
    else:
        s_y, s_g = move.alpha * move.known["d", "y"], move.alpha * move.known["d", "g"]
    if move.fall is not None:
        # sᵀy is the mean curvature over the step; the cubic through both ends gives it at the end.
        factor = jnp.clip(6 * (move.fall + s_g) / s_y - 2, 0.3, 3)
        factor = jnp.where(jnp.isnan(factor), 1, factor)
        y, s_y = vectors.scale(factor, y), factor * s_y
    outlived = memories.has_outlived(space, heading.memory, heading.steps)
    memory = memories.change_units(heading.memory, arrived & move.restart, arrived & outlived)
    restart = move.restart | outlived
    forget = arrived & (restart | (move.stepped & (heading.steps == 0)))
    wanted = arrived & move.stepped & ~restart
    return memories.remember(space, memory, move.x, s, y, s_y, wanted, forget, precondition)
