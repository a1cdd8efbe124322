"""Rules that correct Hestenes–Stiefel by a multiple of gᵀs, as a quasi-Newton step would."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp

from cgjax.core.checks import check_range
from cgjax.core.vectors import Number, Scalar
from cgjax.directions.products import InnerProducts


@dataclasses.dataclass(frozen=True)
class DaiLiao:
    """β = (gᵀy − t·gᵀs) / dᵀy (Dai and Liao, 2001)."""

    t: float = 0.1

    def __post_init__(self) -> None:
        check_range("t", self.t, 0, ends="[)")

    def __call__(self, p: InnerProducts) -> Scalar:
        return (p.g_y - self.t * (p.g @ p.s)) / p.d_y


@dataclasses.dataclass(frozen=True)
class HagerZhang:
    """β = (gᵀy − θ‖y‖²·gᵀd/dᵀy) / dᵀy, truncated from below (Hager and Zhang, 2005).

    Gives gᵀd₊ ≤ −(1 − 1/(4θ))‖g‖² whatever the step. The floor is −1/(‖d‖·min(η, ‖g₋‖)), or,
    if `scale_free`, η·g₋ᵀd/‖d‖², which does not change when f is scaled.
    """

    theta: float = 2.0
    eta: float = 0.01
    scale_free: bool = False

    def __post_init__(self) -> None:
        check_range("theta", self.theta, 0.25)
        check_range("eta", self.eta, 0)

    def __call__(self, p: InnerProducts) -> Scalar:
        beta = (p.g_y - self.theta * p.y_y * (p.g_d / p.d_y)) / p.d_y
        if self.scale_free:
            return jnp.maximum(beta, self.eta * p.gprev_d / p.d_d)
        floor = -1 / (jnp.sqrt(p.d_d) * jnp.minimum(self.eta, jnp.sqrt(p.gprev_gprev)))
        return jnp.maximum(beta, floor)


@dataclasses.dataclass(frozen=True)
class DaiKou:
    """β = gᵀy/dᵀy − (τ + ‖y‖²/sᵀy − sᵀy/‖s‖²)·gᵀs/dᵀy, at least η·gᵀd/‖d‖².

    τ is λ‖y‖²/sᵀy + (1 − λ)sᵀy/‖s‖², for which gᵀd₊ ≤ −min(¾, 1 − η)‖g‖², unless `tau` gives a
    number or a function of the products (Huang and Liu, 2017, equations 12 to 16).
    """

    lam: float = 0.5
    eta: float = 0.5
    tau: float | Callable[[InnerProducts], Number] | None = None

    def __post_init__(self) -> None:
        check_range("lam", self.lam, 0, 1, "[]")
        check_range("eta", self.eta, 0, 1, "[)")
        if self.tau is not None and not callable(self.tau):
            check_range("tau", self.tau, 0)

    def __call__(self, p: InnerProducts) -> Scalar:
        s_y = p.s @ p.y
        upper, lower = p.y_y / s_y, s_y / (p.s @ p.s)
        tau = self.tau(p) if callable(self.tau) else self.tau
        if tau is None:
            tau = self.lam * upper + (1 - self.lam) * lower
        beta = p.g_y / p.d_y - (tau + upper - lower) * (p.g @ p.s) / p.d_y
        return jnp.maximum(beta, self.eta * p.g_d / p.d_d)
