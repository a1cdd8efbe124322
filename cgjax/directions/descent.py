"""The guaranteed-descent rules of Liu and Huang (2014).

Each gives gᵀd₊ ≤ −(1 − 1/(4θ))‖g‖² whatever the step (their Lemma 4). The rules differ in their
choice of v and ξ in the formula of `GuaranteedDescent`. Equation numbers refer to that paper.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp

from cgjax.core.checks import check_range
from cgjax.core.vectors import Number, Scalar
from cgjax.directions.products import Combination, InnerProducts


def _descent_beta(p: InnerProducts, v: Combination, xi: Number, theta: Number) -> Scalar:
    return ((p.g @ v) - theta * (v @ v) * (p.g_d / xi)) / xi


def _floored(p: InnerProducts, xi: Number, epsilon: float) -> Scalar:
    return jnp.maximum(xi, epsilon * jnp.sqrt(p.d_d))


@dataclasses.dataclass(frozen=True)
class GuaranteedDescent:
    """β = gᵀv/ξ − θ‖v‖²·gᵀd/ξ², with v, ξ and, if wished, θ as functions of the products.

    ξ is kept above ε‖d‖ (equation 10); `epsilon=None` leaves it as it is (equation 9).
    """

    v: Callable[[InnerProducts], Combination]
    xi: Callable[[InnerProducts], Number]
    theta: float | Callable[[InnerProducts], Number] = 2.0
    epsilon: float | None = 1e-6

    def __post_init__(self) -> None:
        if not callable(self.theta):
            check_range("theta", self.theta, 0.25)
        if self.epsilon is not None:
            check_range("epsilon", self.epsilon, 0)

    def __call__(self, p: InnerProducts) -> Scalar:
        xi = self.xi(p) if self.epsilon is None else _floored(p, self.xi(p), self.epsilon)
        v, theta = self.v(p), self.theta(p) if callable(self.theta) else self.theta
        return _descent_beta(p, v, xi, theta)


@dataclasses.dataclass(frozen=True)
class ZhangLi:
    """v = y and ξ = max(h²‖d‖², z) (equation 8). Without `z` it is TDLS, z = −g₋ᵀd."""

    z: Callable[[InnerProducts], Number] | None = None
    h: float = 1e-5
    theta: float = 2.0

    def __post_init__(self) -> None:
        check_range("h", self.h, 0)
        check_range("theta", self.theta, 0.25)

    def __call__(self, p: InnerProducts) -> Scalar:
        z = -p.gprev_d if self.z is None else self.z(p)
        return _descent_beta(p, p.y, jnp.maximum(self.h**2 * p.d_d, z), self.theta)


@dataclasses.dataclass(frozen=True)
class _CGM:
    theta: float = 2.0
    epsilon: float = 1e-6

    def __post_init__(self) -> None:
        check_range("theta", self.theta, 0.25)
        check_range("epsilon", self.epsilon, 0)

    def _beta(self, p: InnerProducts, v: Combination, z: Scalar) -> Scalar:
        xi = _floored(p, jnp.maximum(p.gprev_gprev, z), self.epsilon)
        return _descent_beta(p, v, xi, self.theta)


class CGM1(_CGM):
    """v = y and ξ = max(‖g₋‖², dᵀy): a hybrid of PRP and HS (equation 21)."""

    def __call__(self, p: InnerProducts) -> Scalar:
        return self._beta(p, p.y, p.d_y)


class CGM2(_CGM):
    """v = y and ξ = max(‖g₋‖², −g₋ᵀd): a hybrid of PRP and LS (equation 22)."""

    def __call__(self, p: InnerProducts) -> Scalar:
        return self._beta(p, p.y, -p.gprev_d)


class CGM3(_CGM):
    """v = g and ξ = max(‖g₋‖², dᵀy): a hybrid of FR and DY (equation 23)."""

    def __call__(self, p: InnerProducts) -> Scalar:
        return self._beta(p, p.g, p.d_y)


class CGM4(_CGM):
    """CGM1 with y + ε‖g₋‖s in place of y (equation 24)."""

    def __call__(self, p: InnerProducts) -> Scalar:
        v = p.y + p.s * (self.epsilon * jnp.sqrt(p.gprev_gprev))
        return self._beta(p, v, p.d @ v)
