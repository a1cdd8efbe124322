"""Directions with a third term beside −g and d, as in Yuan and Hu (2018)."""

import dataclasses

import jax.numpy as jnp

from cgjax.core.checks import check_range
from cgjax.directions.products import Combination, InnerProducts


def zhang_zhou_li(p: InnerProducts) -> Combination:
    """d₊ = −g + (gᵀy·d − gᵀd·y) / ‖g₋‖², for which gᵀd₊ = −‖g‖² whatever the step."""
    return -p.g + (p.g_y * p.d - p.g_d * p.y) / p.gprev_gprev


def nazareth(p: InnerProducts) -> Combination:
    """d₊ = −y + (‖y‖²/dᵀy)d + (y₋ᵀy/y₋ᵀd₋)d₋.

    Conjugate on quadratics even with inexact steps, but not always a descent direction.
    """
    older = jnp.where(p.steps > 1, (p.yprev @ p.y) / (p.yprev @ p.dprev), 0)
    return -p.y + p.d * (p.y_y / p.d_y) + p.dprev * older


@dataclasses.dataclass(frozen=True)
class YuanHu:
    """d₊ = −η₁g + (1 − η₁)(gᵀd·y⋆ − gᵀy⋆·d)/δ, with y⋆ = g − (‖g‖²/‖g₋‖²)g₋.

    δ = max(min(η₅|sᵀy⋆|, |dᵀy⋆|), η₂‖y⋆‖‖d‖, η₃‖g₋‖²) + η₄‖d‖². Then gᵀd₊ = −η₁‖g‖² and
    ‖d₊‖ ≤ (η₁ + 2(1 − η₁)/η₂)‖g‖.
    """

    eta1: float = 0.65
    eta2: float = 0.001
    eta3: float = 0.001
    eta4: float = 0.001
    eta5: float = 0.1

    def __post_init__(self) -> None:
        check_range("eta1", self.eta1, 0, 1)
        for name in ("eta2", "eta3", "eta4", "eta5"):
            check_range(name, getattr(self, name), 0)

    def __call__(self, p: InnerProducts) -> Combination:
        y_star = p.g - p.gprev * (p.g_g / p.gprev_gprev)
        secant = jnp.minimum(self.eta5 * jnp.abs(p.s @ y_star), jnp.abs(p.d @ y_star))
        # ‖y⋆‖² is expanded into products of g and g₋, so rounding can make it negative.
        lengths = self.eta2 * jnp.sqrt(jnp.maximum(y_star @ y_star, 0)) * jnp.sqrt(p.d_d)
        delta = jnp.maximum(jnp.maximum(secant, lengths), self.eta3 * p.gprev_gprev)
        delta += self.eta4 * p.d_d
        return p.g * -self.eta1 + (y_star * p.g_d - p.d * (p.g @ y_star)) * (
            (1 - self.eta1) / delta
        )
