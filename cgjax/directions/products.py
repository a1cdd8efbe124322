"""The vectors and inner products that direction rules are written in."""

from collections.abc import Callable, Mapping
from typing import TypeAlias

from cgjax.core.vectors import Number, Scalar


class Combination:
    """A linear combination of the solver's vectors.

    Supports `+`, `-`, scaling by `*` and `/`, and the inner product `u @ v`.
    """

    # Without this, a NumPy scalar on the left of `*` would not defer to `__rmul__`.
    __array_ufunc__ = None

    def __init__(self, terms: Mapping[str, Number], dot: Callable[[str, str], Scalar]) -> None:
        self.terms = terms
        self._dot = dot

    def __add__(self, other: "Combination") -> "Combination":
        terms = dict(self.terms)
        for name, weight in other.terms.items():
            terms[name] = terms[name] + weight if name in terms else weight
        return Combination(terms, self._dot)

    def __mul__(self, factor: Number) -> "Combination":
        return Combination({name: factor * w for name, w in self.terms.items()}, self._dot)

    def __rmul__(self, factor: Number) -> "Combination":
        return self * factor

    def __truediv__(self, divisor: Number) -> "Combination":
        return Combination({name: w / divisor for name, w in self.terms.items()}, self._dot)

    def __neg__(self) -> "Combination":
        return self * -1.0

    def __sub__(self, other: "Combination") -> "Combination":
        return self + -other

    def __matmul__(self, other: "Combination") -> Scalar:
        first, *rest = (
            u * self._dot(a, b) * v for a, u in self.terms.items() for b, v in other.terms.items()
        )
        return sum(rest, first)


def _product(left: str, right: str, doc: str) -> property:
    return property(lambda self: self._dot(left, right), doc=doc)


class InnerProducts:
    """What a rule knows after a step. Only the products that it reads are computed.

    With a preconditioner, bounds, `l1` or a manifold, the products are those of the scaled,
    reduced or tangent problem, so a rule needs no change.

    `u @ v` gives any product of the vectors. The common ones have names: `g_g`, `g_y`, `g_d`,
    `g_gprev`, `d_y`, `d_d`, `y_y`, `gprev_d` and `gprev_gprev`.

    Attributes:
        g: The new gradient.
        gprev: The gradient before the step.
        y: g − gprev.
        d: The direction of the step.
        s: The step: αd, unless a bound, an orthant or a projection changed it.
        yprev: y of the step before, once `steps` exceeds 1.
        dprev: d of the step before, likewise.
        alpha: The step length α.
        steps: Steps since the last restart, this one included.
        quadratic_steps: Steps in a row, up to this one, along which f was quadratic.
        size: The number of unknowns.
        f: The value of f after the step. A rule that reads it needs a solve with values.
        fprev: The value of f before the step.
    """

    def __init__(
        self,
        dot: Callable[[str, str], Scalar],
        alpha: Scalar,
        steps: Scalar,
        quadratic_steps: Scalar,
        size: int,
        projected: bool = False,
        values: tuple[Scalar, Scalar] | None = None,
    ) -> None:
        self._dot = dot
        self.g, self.gprev, self.y, self.d, self.yprev, self.dprev = (
            Combination({name: 1.0}, dot) for name in ("g", "gprev", "y", "d", "yprev", "dprev")
        )
        # Unless the step may have been `projected`, s is αd and needs no products of its own.
        self.s = Combination({"s": 1.0} if projected else {"d": alpha}, dot)
        self.alpha = alpha
        self.steps = steps
        self.quadratic_steps = quadratic_steps
        self.size = size
        self._values = values

    @property
    def f(self) -> Scalar:
        return self._known_values()[0]

    @property
    def fprev(self) -> Scalar:
        return self._known_values()[1]

    def _known_values(self) -> tuple[Scalar, Scalar]:
        if self._values is None:
            raise ValueError(
                "The method's rule reads p.f or p.fprev, so it needs values of f. There are none "
                "with fun=None, in root, in scale_by_conjugate_gradient, or without a value_fn."
            )
        return self._values

    g_g = _product("g", "g", "‖g‖².")
    g_y = _product("g", "y", "gᵀy.")
    g_d = _product("g", "d", "gᵀd, the slope at the end of the step.")
    g_gprev = _product("g", "gprev", "The product of the new and the old gradient.")
    d_y = _product("d", "y", "dᵀy.")
    d_d = _product("d", "d", "‖d‖².")
    y_y = _product("y", "y", "‖y‖².")
    gprev_d = _product("gprev", "d", "The slope at the start of the step.")
    gprev_gprev = _product("gprev", "gprev", "The squared norm of the old gradient.")


DirectionRule: TypeAlias = Callable[[InnerProducts], Number | Combination]
"""Returns β, for the direction −g + βd, or the whole new direction."""

RestartRule: TypeAlias = Callable[[InnerProducts], Scalar | bool]
"""Returns whether to start again along steepest descent."""
