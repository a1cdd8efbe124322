"""The check of a root: whether rounding accounts for the residual at a point, in every equation.

F is probed on lines through the point in random directions, and `stencil` judges each equation by
its values there. So the check needs no scale for F. An equation is "explained" once some line shows
that rounding accounts for it. Nothing that the solve has done before enters a verdict: `schedule`
chooses only when to check, and for how long to go on.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.problem import RootProblem
from cgjax.core.space import Space
from cgjax.core.status import Status
from cgjax.core.vectors import Scalar, Vector, blockwise, choose
from cgjax.linalg.sampling import random_vector
from cgjax.roots import plateau, smooth_error, stencil
from cgjax.roots.protocol import Point, typical_size

# The inner probes of the shortest line are about this many roundings of x from its centre.
SHORTEST = 16.0
# A kind of line is used again if it leaves at most this share of the unexplained equations.
REPEAT = 0.75
# A multiple root must be within this multiple of √eps·|x|. Differences can get no nearer to one.
MULTIPLE = 1.5
# A check takes x to be at least this share of the floor of `typical_size`.
FLOOR_SHARE = 0.1


class Line(NamedTuple):
    """A kind of line to probe along.

    Attributes:
        length: From 0 for the shortest to 1 for the longest, on a logarithmic scale.
        floored: Whether unknowns near zero move about as far as the largest one does. Otherwise
            each moves in proportion to its own size.
    """

    length: float
    floored: bool = False


# Short lines see the slope of a steep equation, and stay inside a domain whose edge is near. Long
# ones see the noise of an equation that cancellation has rounded coarsely.
LINES = (Line(0.0), Line(1.0), Line(1.0, True), Line(0.5), Line(0.0, True))


class Phase(enum.IntEnum):
    """What the next call is for."""

    IDLE = 0  # No check is running.
    ZEROS = 1  # F is called at x with the vanishing unknowns set to zero.
    LINE = 2  # F is probed along a line.
    SUM = 3  # `smooth_error` looks for an error that only a sum of the equations shows.
    PLATEAU = 4  # `plateau` finds out whether exact zeros of F are only underflow.


class Check(NamedTuple):
    """A check in progress.

    Attributes:
        phase: A `Phase`, as an integer.
        point: The point being checked.
        thorough: Whether every kind of line is tried before the check fails, or only the first.
        vanishing: Marks the unknowns that seem to tend to zero.
        unexplained: Marks the equations that no line has explained yet.
        values: F at the earlier probes of this line.
        calls: The number of probes along all lines so far.
        kind: The index of this line in `LINES`.
        misses: The number of lines in a row that explained too little to be repeated.
        near_zero: Whether many equations were explained only by a floored line.
        plateau: The search that the phase `PLATEAU` runs.
    """

    phase: Scalar
    point: Point
    thorough: Scalar
    vanishing: Vector
    unexplained: Vector
    values: tuple[Vector, ...]
    calls: Scalar
    kind: Scalar
    misses: Scalar
    near_zero: Scalar
    plateau: plateau.EdgeSearch

    @property
    def active(self) -> Scalar:
        """Whether it needs the next call."""
        return ~self.is_in(Phase.IDLE)

    def is_in(self, phase: Phase) -> Scalar:
        return self.phase == phase.value


def idle(problem: RootProblem, point: Point) -> Check:
    """A check that is not running."""
    zero, count = vectors.zeros_like(point.residual), jnp.int32(0)
    marks = blockwise(lambda block: jnp.ones_like(block, bool), point.residual)
    values, search = (zero,) * (len(_nodes(problem)) - 1), plateau.begin(problem.space, zero)
    return Check(
        phase=jnp.int32(Phase.IDLE),
        point=point,
        thorough=jnp.asarray(False),
        vanishing=marks,
        unexplained=marks,
        values=values,
        calls=count,
        kind=count,
        misses=count,
        near_zero=jnp.asarray(False),
        plateau=search,
    )


def begin(
    problem: RootProblem, point: Point, vanishing: Vector, thorough: Scalar, wanted: Scalar
) -> Check:
    """Start a check, if `wanted`."""
    phase = vectors.first_of(
        (~wanted, Phase.IDLE),
        (point.norm == 0, Phase.PLATEAU),
        (_count(problem.space, vanishing) > 0, Phase.ZEROS),
        otherwise=Phase.LINE,
    )
    return idle(problem, point)._replace(phase=phase, thorough=thorough, vanishing=vanishing)


def propose(problem: RootProblem, check: Check) -> Vector:
    """The next point of the check."""
    x, on_line = check.point.x, _probe(problem, check)
    proposals = {
        Phase.ZEROS: blockwise(lambda gone, v: jnp.where(gone, 0, v), check.vanishing, x),
        Phase.SUM: smooth_error.propose(problem, x, _size(problem, check)),
        Phase.PLATEAU: plateau.propose(problem, check.plateau, x, neighbour=on_line),
    }
    proposal = on_line
    for phase, own in proposals.items():
        proposal = choose(check.is_in(phase), own, proposal)
    return proposal


def update(problem: RootProblem, check: Check, new: Point, start: Point) -> tuple[Check, Scalar]:
    """Take in a call. Also gives a `Status`, which is `RUNNING` unless the solve should end."""
    search, ended, is_root = plateau.update(problem, check.plateau, check.point, new, start)
    imprecise = smooth_error.is_shown(problem, check.point, new, _size(problem, check))
    has_zeros = _count(problem.space, blockwise(lambda v: v == 0, check.point.residual)) > 0
    verdict = vectors.first_of(
        (check.is_in(Phase.SUM) & imprecise, Status.PRECISION_LOSS),
        (check.is_in(Phase.SUM) & ~has_zeros, Status.CONVERGED),
        (check.is_in(Phase.PLATEAU) & is_root, Status.CONVERGED),
        otherwise=Status.RUNNING,
    )
    is_over = (verdict != Status.RUNNING.value) | (check.is_in(Phase.PLATEAU) & ended)
    following = check._replace(
        phase=vectors.first_of((is_over, Phase.IDLE), otherwise=Phase.PLATEAU),
        plateau=choose(check.is_in(Phase.PLATEAU), search, check.plateau),
    )
    following = choose(check.is_in(Phase.ZEROS), _take_zeros(problem, check, new), following)
    return choose(check.is_in(Phase.LINE), _take_probe(problem, check, new), following), verdict


def _take_zeros(problem: RootProblem, check: Check, new: Point) -> Check:
    """A root at zero is approached without end, so the check moves to zero if that is no worse."""
    worse = blockwise(lambda a, b: ~(abs(a) <= 2 * abs(b)), new.residual, check.point.residual)
    kept = _count(problem.space, worse) == 0
    point = choose(kept | (new.norm == 0), new, check.point)
    phase = vectors.first_of(
        (new.norm == 0, Phase.PLATEAU), (kept | check.thorough, Phase.LINE), otherwise=Phase.IDLE
    )
    return check._replace(point=point, phase=phase)


def floored_size(problem: RootProblem, x: Vector) -> Scalar:
    """The size of x on a floored line."""
    return typical_size(problem, x, share=FLOOR_SHARE)


def _size(problem: RootProblem, check: Check) -> Scalar:
    """The size by which to judge an error of x: its own, unless F is too noisy to show that."""
    x = check.point.x
    return jnp.where(check.near_zero, floored_size(problem, x), problem.space.max_norm(x))


def _nodes(problem: RootProblem) -> tuple[int, ...]:
    """Bounds may push the centre of a line away from x, and then it needs a call of its own."""
    return stencil.NODES if problem.box is None else (*stencil.NODES, 0)


def _line(space: Space, check: Check) -> tuple[Scalar, Scalar]:
    """The step between the nodes of this line as a share of x, and whether the line is floored."""
    # Over the longest line, what a parabola misses of a smooth F is as small as its rounding.
    longest = space.eps ** (1 / 3)
    shortest = min(SHORTEST * space.resolution, longest)
    lengths = [shortest ** (1 - line.length) * longest**line.length for line in LINES]
    floored = jnp.asarray([line.floored for line in LINES])
    # The neighbour that `plateau` asks for must move the unknowns that are zero too.
    kind = jnp.where(check.is_in(Phase.PLATEAU), LINES.index(Line(1.0, True)), check.kind)
    return space.scalar(lengths)[kind] / stencil.NODES[0], floored[kind]


def _probe(problem: RootProblem, check: Check) -> Vector:
    space, x, nodes = problem.space, check.point.x, _nodes(problem)
    number, place = jnp.divmod(check.calls, len(nodes))
    share, floored = _line(space, check)
    floor = jnp.where(floored, floored_size(problem, x), 0)
    sizes = blockwise(lambda v: (abs(v) + floor.astype(abs(v).dtype)).astype(v.dtype), x)
    step = vectors.scale(share, blockwise(jnp.multiply, sizes, random_vector(space, x, number)))
    if problem.box is not None:
        span, (lower, upper) = max(map(abs, nodes)), problem.box
        widest = vectors.scale(0.5 / span, vectors.subtract(upper, lower))
        step = blockwise(lambda s, most: jnp.clip(s, -most, most), step, widest)
        room = vectors.scale(float(span), vectors.magnitudes(step))
        x = blockwise(jnp.clip, x, vectors.add(lower, room), vectors.subtract(upper, room))
    # A step that x can hold exactly keeps the rounding of the probes from passing for noise in F.
    step = vectors.subtract(vectors.add(x, step), x)
    return vectors.add_scaled(x, space.scalar(nodes)[place], step)


def _take_probe(problem: RootProblem, check: Check, new: Point) -> Check:
    """Take in a probe, and judge its line if that is complete."""
    space, place = problem.space, check.calls % len(_nodes(problem))
    complete = place == len(check.values)
    explained = _explained(problem, check, (*check.values, new.residual))
    unexplained = blockwise(lambda old, now: old & ~(complete & now), check.unexplained, explained)
    before, after = space.reduce([check.unexplained, unexplained])
    missed = complete & (after > REPEAT * before)
    misses = jnp.where(missed, check.misses + 1, jnp.where(complete, 0, check.misses))
    hopeless = misses >= jnp.where(check.thorough, len(LINES), 1)
    explains_many = before - after > smooth_error.MANY * space.size
    phase = vectors.first_of((after == 0, Phase.SUM), (hopeless, Phase.IDLE), otherwise=Phase.LINE)
    return check._replace(
        phase=phase,
        unexplained=unexplained,
        values=tuple(choose(place == i, new.residual, old) for i, old in enumerate(check.values)),
        calls=check.calls + 1,
        kind=(check.kind + missed.astype(jnp.int32)) % len(LINES),
        misses=misses,
        near_zero=check.near_zero | (_line(space, check)[1] & explains_many),
    )


def _explained(problem: RootProblem, check: Check, values: tuple[Vector, ...]) -> Vector:
    """Marks the equations whose residual is within what a whole line shows of their rounding."""
    space, x = problem.space, check.point.x
    share, floored = _line(space, check)
    # Where the floor comes from the start, it serves to find noise but is no measure of x.
    own = jnp.where(floored, space.max_norm(x) / floored_size(problem, x), 1)
    # The entries of a random vector have a mean size of 0.75.
    share *= 0.75
    # `stencil` wants the rounding of x and the distance to a multiple root in this line's steps.
    in_steps = own * space.resolution / share, MULTIPLE * space.eps**0.5 / share

    def explains(residual: jax.Array, *values: jax.Array) -> jax.Array:
        centre = residual if problem.box is None else values[-1]
        changes = [value - centre for value in values[: len(stencil.NODES)]]
        resolution, reach = (steps.astype(abs(residual).dtype) for steps in in_steps)
        # Only the shortest line may have curved sides, as a longer one could hide a jump in them.
        broken = stencil.by_broken_line(centre, changes, resolution)
        bent = jnp.where(check.kind == 0, stencil.by_sides(centre, changes, resolution), broken)
        # A floor may be far too large for a tiny unknown, unless the equation is linear in it.
        multiple = jnp.where(floored, 0, stencil.by_multiple_root(centre, changes, reach))
        allowed = jnp.maximum(stencil.by_line(changes, resolution), jnp.maximum(bent, multiple))
        return abs(residual) <= allowed

    return blockwise(explains, check.point.residual, *values)


def _count(space: Space, marks: Vector) -> Scalar:
    return space.reduce([marks])[0]
