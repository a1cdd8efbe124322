"""The manifolds. Each is real or complex, as its leaf of `x0` is.

The formulas are those of Absil, Mahony and Sepulchre, "Optimization Algorithms on Matrix
Manifolds" (2008). Each `_start` completes the error message for an `x0` that cannot be projected.
"""

import dataclasses
import functools
from typing import ClassVar

import jax
import jax.numpy as jnp

from cgjax.core.manifold import Manifold
from cgjax.core.vectors import FULL_PRECISION, real_product, times

# Where f flattens as a matrix grows, a search would accept a step that leaves it singular to
# working precision. So no step on `PositiveDefinite` scales it by more than e to this power.
MAX_LOG_SCALE = 10.0
# exp(V) is approximated by squaring I + W + W²/2 this many times, where W = V / 2**SQUARINGS. That
# polynomial increases only for eigenvalues above −1, so 2**SQUARINGS must exceed `MAX_LOG_SCALE`.
SQUARINGS = 4


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Sphere(Manifold):
    """Arrays of any shape whose entries, all together, have a 2-norm of 1."""

    _start: ClassVar[str] = "it must not be zero"

    def project(self, x: jax.Array) -> jax.Array:
        return _normalised(x, None)

    def project_tangent(self, x: jax.Array, v: jax.Array) -> jax.Array:
        return v - times(real_product(x, v).sum(), x)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Oblique(Manifold):
    """Matrices whose columns have a 2-norm of 1. Leading axes are a batch."""

    _start: ClassVar[str] = "no column may be zero"

    def project(self, x: jax.Array) -> jax.Array:
        _require_matrices(self, x)
        return _normalised(x, -2)

    def project_tangent(self, x: jax.Array, v: jax.Array) -> jax.Array:
        return v - times(real_product(x, v).sum(-2, keepdims=True), x)


class _OrthonormalColumns(Manifold):
    """The projection and retraction that `Stiefel` and `Grassmann` share."""

    _start: ClassVar[str] = "its columns must be linearly independent"

    def project(self, x: jax.Array) -> jax.Array:
        """The polar factor, which is the nearest point, or NaN if the columns are dependent."""
        rows, columns = _require_matrices(self, x)
        if columns > rows:
            raise ValueError(
                f"{self} has orthonormal columns, so it cannot have more columns than rows, but "
                f"its leaf of x0 has shape {x.shape}. Solve for the transpose."
            )
        u, sizes, vh = jnp.linalg.svd(x, full_matrices=False)
        independent = sizes[..., -1] > 4 * jnp.finfo(x.dtype).eps * sizes[..., 0]
        return jnp.where(independent[..., None, None], _product(u, vh), jnp.nan)

    def retract(self, x: jax.Array, v: jax.Array) -> jax.Array:
        """The Q factor of x + v. Unlike an SVD, QR has a derivative where singular values meet."""
        q, r = jnp.linalg.qr(x + v)
        # Making the diagonal of R positive makes Q unique, so that a zero step returns x.
        diagonal = jnp.diagonal(r, axis1=-2, axis2=-1).real
        return jnp.where(diagonal[..., None, :] < 0, -q, q)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Stiefel(_OrthonormalColumns):
    """Matrices with XᴴX = I; if square, orthogonal or unitary. Leading axes are a batch."""

    def project_tangent(self, x: jax.Array, v: jax.Array) -> jax.Array:
        return v - _product(x, _hermitian(_product(_adjoint(x), v)))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Grassmann(_OrthonormalColumns):
    """Subspaces, each held as an orthonormal basis. Leading axes are a batch.

    The function must depend on the span alone: f(XQ) = f(X) for every unitary Q.
    """

    def project_tangent(self, x: jax.Array, v: jax.Array) -> jax.Array:
        return v - _product(x, _product(_adjoint(x), v))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class PositiveDefinite(Manifold):
    """Hermitian positive definite matrices, with the affine-invariant metric tr(X⁻¹U·X⁻¹V).

    Leading axes are a batch. With X = LLᴴ, the tangent vector LVLᴴ is held as V, and so is
    transported by leaving V as it is (Huang, Absil and Gallivan, 2017).
    """

    _start: ClassVar[str] = "its Hermitian part must be positive definite, as the identity is"

    def project(self, x: jax.Array) -> jax.Array:
        rows, columns = _require_matrices(self, x)
        if rows != columns:
            raise ValueError(f"{self} needs square matrices, but its leaf of x0 is {x.shape}.")
        definite = jnp.isfinite(jnp.linalg.cholesky(x)).all((-2, -1), keepdims=True)
        return jnp.where(definite, _hermitian(x), jnp.nan)

    def project_tangent(self, x: jax.Array, v: jax.Array) -> jax.Array:
        return _hermitian(v)

    def retract(self, x: jax.Array, v: jax.Array) -> jax.Array:
        """Close to the geodesic L·exp(V)·Lᴴ: a power of I + W + W²/2, which is definite."""
        square = _product(v, v)
        # The sum Σλ⁴ over the eigenvalues of V bounds the largest, and so serves to cap the step.
        fourth = real_product(square, square).sum((-2, -1), keepdims=True)
        w = times((1 + fourth / MAX_LOG_SCALE**4) ** -0.25 / 2**SQUARINGS, v)
        # Only the excess over I is kept, since adding I would round a short step away.
        excess = w + _product(w, w) / 2
        for _ in range(SQUARINGS):
            excess = 2 * excess + _product(excess, excess)
        return _hermitian(x + self.embed(x, excess))

    def embed(self, x: jax.Array, v: jax.Array) -> jax.Array:
        factor = jnp.linalg.cholesky(x)
        return _product(_product(factor, v), _adjoint(factor))

    def coordinates(self, x: jax.Array, rate: jax.Array) -> jax.Array:
        solve = functools.partial(
            jax.lax.linalg.triangular_solve, jnp.linalg.cholesky(x), lower=True
        )
        return solve(solve(rate, left_side=True), transpose_a=True, conjugate_a=True)


BUILT_IN = (Sphere, Oblique, Stiefel, Grassmann, PositiveDefinite)


def _require_matrices(manifold: Manifold, x: jax.Array) -> tuple[int, ...]:
    if x.ndim < 2:
        raise ValueError(
            f"{manifold} needs a matrix or a batch of them, but its leaf of x0 has shape "
            f"{x.shape}. For a unit vector, use Sphere()."
        )
    return x.shape[-2:]


def _normalised(x: jax.Array, axis: int | None) -> jax.Array:
    # Dividing by the largest entry first keeps the squares from overflowing or vanishing.
    largest = jnp.abs(jax.lax.stop_gradient(x)).max(axis, keepdims=True)
    x = times(1 / largest, x)
    return x / jnp.sqrt(real_product(x, x).sum(axis, keepdims=True)).astype(x.dtype)


def _product(a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.matmul(a, b, precision=FULL_PRECISION)


def _adjoint(a: jax.Array) -> jax.Array:
    return a.mT.conj()


def _hermitian(a: jax.Array) -> jax.Array:
    return (a + _adjoint(a)) / 2
