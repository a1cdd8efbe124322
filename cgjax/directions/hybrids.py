"""Rules that switch between classical formulas or mix them."""

import dataclasses

import jax.numpy as jnp

from cgjax.core.checks import check_range
from cgjax.core.vectors import Scalar
from cgjax.directions.classical import dai_yuan, hestenes_stiefel
from cgjax.directions.products import InnerProducts


def dyhs_plus(p: InnerProducts) -> Scalar:
    """β = max(0, min(βᴴˢ, βᴰʸ)) (Dai and Yuan, 2001)."""
    return jnp.maximum(0, jnp.minimum(hestenes_stiefel(p), dai_yuan(p)))


@dataclasses.dataclass(frozen=True)
class DYHS:
    """β = max(−βᴰʸ(1 − σ)/(1 + σ), min(βᴴˢ, βᴰʸ)), with the σ of the Wolfe search."""

    sigma: float = 0.1

    def __post_init__(self) -> None:
        check_range("sigma", self.sigma, 0, 1)

    def __call__(self, p: InnerProducts) -> Scalar:
        floor = -dai_yuan(p) * (1 - self.sigma) / (1 + self.sigma)
        return jnp.maximum(floor, jnp.minimum(hestenes_stiefel(p), dai_yuan(p)))


@dataclasses.dataclass(frozen=True)
class DaiYuanFamily:
    """β = ((1 − λ)‖g‖² + λgᵀy) / ((1 − μ − ω)‖g₋‖² + μdᵀy − ωg₋ᵀd).

    With each parameter at 0 or 1 it gives the six classical formulas; the default is Dai–Yuan.
    """

    lam: float = 0.0
    mu: float = 1.0
    omega: float = 0.0

    def __post_init__(self) -> None:
        check_range("lam", self.lam, 0, 1, "[]")
        check_range("mu", self.mu, 0, 1, "[]")
        check_range("omega", self.omega, 0, 1, "[]")
        check_range("mu + omega", self.mu + self.omega, 0, 1, "[]")

    def __call__(self, p: InnerProducts) -> Scalar:
        numerator = (1 - self.lam) * p.g_g + self.lam * p.g_y
        rest = 1 - self.mu - self.omega
        return numerator / (rest * p.gprev_gprev + self.mu * p.d_y - self.omega * p.gprev_d)


@dataclasses.dataclass(frozen=True)
class XuKong:
    """What Xu and Kong's (2016) two hybrids share: the weights and the restart test."""

    a1: float = 0.2
    a2: float = 0.2

    def __post_init__(self) -> None:
        check_range("a1", self.a1, 0, ends="[)")
        check_range("a2", self.a2, 0, ends="[)")
        self.check_with(sigma2=0.0)

    def check_with(self, sigma2: float) -> None:
        """Require the paper's condition (11), which ties the weights to the search's σ₂."""
        name = "a1 + 2*a2, which must be below 1/(1 + sigma2),"
        check_range(name, self.a1 + 2 * self.a2, 0, 1 / (1 + sigma2))

    def _mix(self, p: InnerProducts, denominator: Scalar) -> Scalar:
        beta = (self.a1 * p.g_g + self.a2 * p.g_y) / denominator
        return jnp.where(p.g_g > jnp.abs(p.g_gprev), beta, 0)


class XuKongDYHS(XuKong):
    """β = a₁βᴰʸ + a₂βᴴˢ if ‖g‖² > |gᵀg₋|, else 0 (Xu and Kong, 2016, equation 10)."""

    def __call__(self, p: InnerProducts) -> Scalar:
        return self._mix(p, p.d_y)


class XuKongFRPRP(XuKong):
    """β = a₁βᶠᴿ + a₂βᴾᴿᴾ if ‖g‖² > |gᵀg₋|, else 0 (Xu and Kong, 2016, equation 20)."""

    def __call__(self, p: InnerProducts) -> Scalar:
        return self._mix(p, p.gprev_gprev)
