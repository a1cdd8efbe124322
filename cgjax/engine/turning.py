"""From one direction to the next: the one place where inner products are computed."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.box import Box, without
from cgjax.core.space import Space
from cgjax.core.vectors import Number, Scalar, Vector, blockwise, choose
from cgjax.directions.products import Combination, DirectionRule, InnerProducts
from cgjax.engine import memory as memories
from cgjax.engine.memory import Memory, Operator
from cgjax.engine.problem import Parts

# In a product the earlier name is taken as a step and the later as a gradient. That order needs
# no preconditioner from an earlier point wherever one can be avoided.
BASIS = ("d", "s", "dprev", "g", "y", "gprev", "yprev")


class Twin(NamedTuple):
    """A vector v as a step and, as Mv, as a gradient. `dual` is None if M is the identity."""

    primal: Vector
    dual: Vector | None


class Heading(NamedTuple):
    """The direction, and what is kept to form the next one."""

    d: Twin
    steps: Scalar  # since the last restart; 0 means that d is steepest descent
    z: Vector | None  # M⁻¹g
    older: dict[str, Twin]  # the vectors of the step before, for rules that read them
    memory: Memory | None


class Move(NamedTuple):
    """What happened since the direction was formed."""

    x: Vector
    g: Vector
    gprev: Vector
    g_max: Scalar
    alpha: Scalar
    quadratic_steps: Scalar
    stepped: Scalar  # if not, x is where it was and only g is new
    restart: Scalar
    s: Vector | None = None  # where the step was not αd
    fall: Scalar | None = None  # in f, if rounding leaves it meaningful; otherwise NaN
    known: dict[tuple[str, str], Scalar] | None = None  # products that the search has found
    true_g: Vector | None = None  # where g is not the objective's own gradient


class Bearing(NamedTuple):
    """The scalars of a new direction."""

    slope: Scalar
    d_d: Scalar
    g_g: Scalar
    scaled: Scalar


def initial(parts: Parts, space: Space, x: Vector, preconditioned: bool) -> Heading:
    """The heading before the first gradient."""
    zero = vectors.zeros_like(x)
    if parts.memory:
        memory = memories.empty(space, parts.memory, x, not preconditioned)
        return Heading(Twin(zero, None), jnp.int32(0), None, {}, memory)
    twin = Twin(zero, zero if preconditioned else None)
    older = {"dprev": twin, "yprev": twin} if _looks_back(parts.direction, space) else {}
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
        proposed, restarted, measure = _by_rule(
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


def _by_rule(
    parts: Parts,
    space: Space,
    heading: Heading,
    move: Move,
    gradient: Twin,
    reduced: Callable[[Vector], Vector],
    known: dict[tuple[str, str], Scalar],
) -> tuple[Heading, Scalar, Callable[[], tuple[Scalar, Scalar]]]:
    """The rule's heading, whether to restart instead, and a way to its slope and squared length."""
    preconditioned = heading.z is not None
    gprev = reduced(move.gprev)

    @functools.cache
    def basis(name: str) -> Twin:
        if name == "g":
            return gradient if preconditioned else Twin(gradient.primal, None)
        if name == "gprev":
            return Twin(gprev, None) if heading.z is None else Twin(reduced(heading.z), gprev)
        if name == "y":
            return jax.tree.map(jnp.subtract, basis("g"), basis("gprev"))
        if name == "s":
            assert move.s is not None
            return Twin(move.s, heading.d.dual and vectors.scale(move.alpha, heading.d.dual))
        twin = heading.d if name == "d" else heading.older[name]
        return Twin(reduced(twin.primal), twin.dual and reduced(twin.dual))

    def dot(first: str, second: str) -> Scalar:
        a, b = sorted((first, second), key=BASIS.index)
        if (a, b) not in known:
            known[a, b] = space.dot(basis(a).primal, basis(b).dual or basis(b).primal)
        return known[a, b]

    products = InnerProducts(
        dot, move.alpha, heading.steps + 1, move.quadratic_steps, space.size, move.s is not None
    )
    wanted = _as_direction(parts.direction(products), products)
    restarted = move.restart
    for rule in parts.restarts:
        restarted |= move.stepped & rule(products)

    weights = {
        name: jnp.where(move.stepped, space.scalar(weight), float(name == "d"))
        for name, weight in {"d": 0.0, **wanted.terms}.items()
    }
    d = jax.tree.map(
        lambda *blocks: functools.reduce(jnp.add, map(vectors.times, weights.values(), blocks)),
        *map(basis, weights),
    )
    older = heading.older and choose(
        move.stepped, {"dprev": basis("d"), "yprev": basis("y")}, heading.older
    )
    combination = Combination(weights, dot)
    return (
        Heading(d, heading.steps, gradient.primal if preconditioned else None, older, None),
        restarted,
        lambda: (combination @ products.g, combination @ combination),
    )


def _as_direction(answer: Number | Combination, p: InnerProducts) -> Combination:
    if isinstance(answer, Combination):
        return answer
    if not isinstance(answer, (jax.Array, int, float)) or jnp.ndim(answer) != 0:
        raise TypeError(
            "A direction rule must return a scalar β, or a combination of p.g, p.d, p.y and p.s; "
            f"it returned {answer!r}."
        )
    return p.d * answer - p.g


def _looks_back(rule: DirectionRule, space: Space) -> bool:
    """Whether the rule reads the vectors of the step before, which are kept only then."""
    names: set[str] = set()

    def rehearse(one: Scalar, count: Scalar) -> None:
        def dot(*pair: str) -> Scalar:
            names.update(pair)
            return one

        products = InnerProducts(dot, one, count, count, space.size)
        names.update(_as_direction(rule(products), products).terms)

    jax.eval_shape(rehearse, space.scalar(1), jnp.int32(1))
    return bool(names & {"dprev", "yprev"})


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
    forget = arrived & (move.restart | (move.stepped & (heading.steps == 0)))
    wanted = arrived & move.stepped & ~move.restart
    return memories.remember(space, heading.memory, s, y, s_y, wanted, forget, precondition)
