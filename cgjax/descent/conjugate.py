"""Conjugate gradients: runs direction and restart rules, and computes the products they read.

A rule sees only inner products of named vectors, and returns weights for those vectors. It is
traced once to find which products it reads, so that all of them can be computed together.

Vectors are non-empty tuples, so `v or w` and `v and w` here only test whether v is None.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.space import Space
from cgjax.core.vectors import Number, Scalar, Vector, choose
from cgjax.descent.protocol import Direction, Step, steepest_scale
from cgjax.directions.products import Combination, DirectionRule, InnerProducts, RestartRule

# A product of two of these vectors takes the primal form of the earlier and the dual form of the
# later. In this order, as few products as possible use the preconditioner of an earlier iterate.
BASIS = ("d", "s", "dprev", "g", "y", "gprev", "yprev")
# These vectors belong to the step before the last, and are stored only if a rule reads them.
OLDER = frozenset({"dprev", "yprev"})


class PrimalDual(NamedTuple):
    """A vector in the two forms that the preconditioned inner product uᵀMv needs.

    Only M⁻¹ can be applied, so both forms are carried through every linear combination.

    Attributes:
        primal: The form v that can be added to x, such as d or M⁻¹g.
        dual: The form Mv, such as Md or g. It is None without a preconditioner.
    """

    primal: Vector
    dual: Vector | None


class ConjugateState(NamedTuple):
    """The state of conjugate gradients. The caller keeps d and g, and passes them in a `Step`.

    Attributes:
        steps: The number of steps since the last restart.
        dual_d: Md, or None without a preconditioner.
        z: M⁻¹g, or None without a preconditioner.
        older: The vectors named in `OLDER`. It is empty if no rule reads them.
    """

    steps: Scalar
    dual_d: Vector | None
    z: Vector | None
    older: dict[str, PrimalDual]


@dataclasses.dataclass(frozen=True)
class ConjugateGradient:
    """d = −M⁻¹g + βd, or any combination that `rule` gives.

    A direction that is not finite or does not descend is replaced by steepest descent.
    """

    rule: DirectionRule
    restarts: tuple[RestartRule, ...] = ()

    def stored_vectors(self, size: int) -> int:
        return 0

    def init(self, space: Space, x: Vector, preconditioned: bool) -> ConjugateState:
        zero = vectors.zeros_like(x)
        blank = PrimalDual(zero, zero if preconditioned else None)
        looks_back = any(OLDER.intersection(pair) for pair in self._products_read(space, False))
        older = dict.fromkeys(sorted(OLDER), blank) if looks_back else {}
        return ConjugateState(jnp.int32(0), blank.dual, blank.dual, older)

    def update(
        self, space: Space, state: ConjugateState, step: Step
    ) -> tuple[ConjugateState, Direction]:
        basis, scale = _basis(state, step), steepest_scale(space, step)
        g = basis["g"].dual or basis["g"].primal
        steepest = step.face.feasible(vectors.scale(-scale, basis["g"].primal))
        # After a step of exactly αd with no preconditioner, the line search's products are reused,
        # and the slope and length of the new direction follow from products already at hand.
        plain = bool(step.known) and step.precondition is None

        read = self._products_read(space, step.s is not None)
        missing = sorted(read - {*step.known, ("g", "g")} if plain else read)
        terms = [
            vectors.products(basis[a].primal, basis[b].dual or basis[b].primal) for a, b in missing
        ]
        terms += [] if plain else [vectors.products(g, steepest)]
        *totals, steepest_d_d = space.reduce([*terms, vectors.products(steepest, steepest)])
        steepest_slope = -steepest_d_d / scale if plain else totals.pop()
        g_g = -steepest_slope / scale
        table = {**step.known, ("g", "g"): g_g} if plain else {}
        table |= dict(zip(missing, totals, strict=True))

        counts = state.steps + 1, step.quadratic_steps
        dot = _symmetric(table.__getitem__)
        p = InnerProducts(dot, step.alpha, *counts, space.size, step.s is not None, step.values)
        weights, restart = self._run_rules(space, p, step.taken)
        proposal = _combine(weights, basis)
        d = step.face.feasible(proposal.primal)
        if plain:
            slope, d_d = _slope_and_d_d(Combination(weights, dot), p)
        else:
            slope, d_d = space.reduce([vectors.products(g, d), vectors.products(d, d)])

        usable = ~(step.restart | restart) & (slope < 0) & (d_d > 0) & jnp.isfinite(slope + d_d)
        d, dual_d, slope, d_d = choose(
            usable,
            (d, proposal.dual, slope, d_d),
            (steepest, proposal.dual and vectors.scale(-scale, g), steepest_slope, steepest_d_d),
        )
        steps = jnp.where(usable, state.steps + step.taken.astype(jnp.int32), 0)
        older = state.older and choose(
            step.taken, {"dprev": basis["d"], "yprev": basis["y"]}, state.older
        )
        # With no last step to go by, −M⁻¹g is taken to have the length of a Newton step.
        scaled = step.restart & (step.precondition is not None)
        return (
            ConjugateState(steps, dual_d, state.z and basis["g"].primal, older),
            Direction(d, slope, d_d, g_g, scaled, steps == 0, ~step.restart),
        )

    def _run_rules(
        self, space: Space, p: InnerProducts, taken: Scalar
    ) -> tuple[dict[str, Scalar], Scalar]:
        """The weight of each vector in the next direction, and whether a rule asks to restart.

        If no step was `taken`, the weights give the old direction again.
        """
        terms = {"d": 0.0, **_as_direction(self.rule(p), p).terms}
        weights = {
            name: jnp.where(taken, space.scalar(weight), float(name == "d"))
            for name, weight in terms.items()
        }
        restart = jnp.zeros_like(taken)
        for rule in self.restarts:
            restart |= taken & rule(p)
        return weights, restart

    def _products_read(self, space: Space, projected: bool) -> set[tuple[str, str]]:
        """The products that the rules read, and those that give their direction's slope and length.

        They are found by tracing the rules on dummy values. `projected` says that s may not be αd.
        """
        pairs: set[tuple[str, str]] = set()

        def trace_rules(one: Scalar, count: Scalar) -> None:
            def record(pair: tuple[str, str]) -> Scalar:
                pairs.add(pair)
                return one

            dot = _symmetric(record)
            p = InnerProducts(dot, one, count, count, space.size, projected, (one, one))
            _slope_and_d_d(Combination(self._run_rules(space, p, count > 0)[0], dot), p)

        try:
            jax.eval_shape(trace_rules, space.scalar(1), jnp.int32(1))
        except (AttributeError, TypeError) as error:
            if any(kind.__name__ in str(error) for kind in (Combination, InnerProducts)):
                error.add_note(
                    "A rule sees its vectors only through inner products. Write p.g @ p.s for any "
                    "product, and (p.g @ p.g) ** 0.5 for a norm."
                )
            raise
        return pairs


def _symmetric(look_up: Callable[[tuple[str, str]], Scalar]) -> Callable[[str, str], Scalar]:
    """An inner product of two names, which looks them up in the order of `BASIS`."""
    return lambda a, b: look_up((a, b) if BASIS.index(a) <= BASIS.index(b) else (b, a))


def _slope_and_d_d(d: Combination, p: InnerProducts) -> tuple[Scalar, Scalar]:
    return d @ p.g, d @ d


def _basis(state: ConjugateState, step: Step) -> dict[str, PrimalDual]:
    """The vectors that rules are written in, within the face. XLA drops those that go unread."""

    def moved(v: Vector | None) -> Vector | None:
        return v and step.face.restrict(step.transport(v))

    g, gprev = step.face.gradient(step.g), step.face.gradient(step.gprev)
    basis = {"g": PrimalDual(g, None), "gprev": PrimalDual(gprev, None)}
    if step.precondition is not None:
        z = step.face.restrict(step.precondition(g))
        basis = {"g": PrimalDual(z, g), "gprev": PrimalDual(moved(state.z) or z, gprev)}
    basis["y"] = jax.tree.map(jnp.subtract, basis["g"], basis["gprev"])
    basis["d"] = PrimalDual(step.face.restrict(step.d), moved(state.dual_d))
    if step.s is not None:
        basis["s"] = PrimalDual(step.s, state.dual_d and vectors.scale(step.alpha, state.dual_d))
    return basis | {name: PrimalDual(*map(moved, v)) for name, v in state.older.items()}  # type: ignore[arg-type]


def _combine(weights: dict[str, Scalar], basis: dict[str, PrimalDual]) -> PrimalDual:
    """Σ weights[name]·basis[name], in both forms."""
    return jax.tree.map(
        lambda *blocks: functools.reduce(jnp.add, map(vectors.times, weights.values(), blocks)),
        *(basis[name] for name in weights),
    )


def _as_direction(answer: Number | Combination, p: InnerProducts) -> Combination:
    """The direction that a rule's answer stands for. A scalar β stands for −g + βd."""
    if isinstance(answer, Combination):
        return answer
    if not isinstance(answer, (jax.Array, int, float)) or jnp.ndim(answer) != 0:
        raise TypeError(
            "A direction rule must return a scalar β, or a combination of p.g, p.d, p.y and p.s; "
            f"it returned {answer!r}."
        )
    return p.d * answer - p.g
