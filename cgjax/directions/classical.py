"""The seven classical formulas for β. All agree on quadratics with exact steps."""

import jax.numpy as jnp

from cgjax.core.vectors import Scalar
from cgjax.directions.products import InnerProducts


def fletcher_reeves(p: InnerProducts) -> Scalar:
    """β = ‖g‖² / ‖g₋‖². Descends under the strong Wolfe conditions with σ < ½."""
    return p.g_g / p.gprev_gprev


def polak_ribiere(p: InnerProducts) -> Scalar:
    """β = gᵀy / ‖g₋‖² (Polak and Ribière, 1969; Polyak, 1969)."""
    return p.g_y / p.gprev_gprev


def polak_ribiere_plus(p: InnerProducts) -> Scalar:
    """β = max(0, gᵀy / ‖g₋‖²), which cannot cycle as the plain formula can."""
    return jnp.maximum(polak_ribiere(p), 0)


def hestenes_stiefel(p: InnerProducts) -> Scalar:
    """β = gᵀy / dᵀy. The new direction is orthogonal to y whatever the step."""
    return p.g_y / p.d_y


def conjugate_descent(p: InnerProducts) -> Scalar:
    """β = −‖g‖² / g₋ᵀd. Descends under the strong Wolfe conditions."""
    return -p.g_g / p.gprev_d


def liu_storey(p: InnerProducts) -> Scalar:
    """β = −gᵀy / g₋ᵀd (Liu and Storey, 1991)."""
    return -p.g_y / p.gprev_d


def dai_yuan(p: InnerProducts) -> Scalar:
    """β = ‖g‖² / dᵀy. Descends under the weak Wolfe conditions (Dai and Yuan, 1999)."""
    return p.g_g / p.d_y
