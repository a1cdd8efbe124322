"""Runs direction and restart rules: the one place where their inner products are computed."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.space import Space
from cgjax.core.vectors import Number, Scalar, Vector, choose
from cgjax.directions.products import Combination, DirectionRule, InnerProducts
from cgjax.engine.heading import Heading, Move, Twin
from cgjax.engine.parts import Parts

# In a product the earlier name is taken as a step and the later as a gradient. That order needs
# no preconditioner from an earlier point wherever one can be avoided.
BASIS = ("d", "s", "dprev", "g", "y", "gprev", "yprev")


def propose(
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


def looks_back(rule: DirectionRule, space: Space) -> bool:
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
