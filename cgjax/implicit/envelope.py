"""The derivative of the value at a minimum, which exists even where that of x does not.

Where g = 0 it is ∂f/∂θ at fixed x, by the envelope theorem. But x is rounded, and a stiff f turns
that rounding into a large error of ∂f/∂θ. So ∂f/∂θ is corrected, to first order, for the Newton
step that remains. Adding that step to x would not do, since it is lost in the rounding of x.
"""

import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.objective import Evaluation
from cgjax.core.space import Space
from cgjax.core.vectors import Scalar, Vector, blockwise, choose, magnitudes
from cgjax.implicit.jacobian import Jacobian
from cgjax.implicit.regularity import Regularity
from cgjax.implicit.solves import accuracy
from cgjax.implicit.transposable import linear_solve
from cgjax.linalg import refinement
from cgjax.xla.one_kernel.closures import as_one_kernel


def tangent(
    space: Space,
    jacobian: Jacobian,
    checks: Regularity,
    size: Vector,
    at_x: Evaluation,
    direct: Evaluation,
) -> tuple[Scalar, Scalar]:
    """Whether the tangent of the value at the minimum can be trusted, and that tangent.

    `direct` is the tangent of the evaluation `at_x` with the free unknowns fixed. `size` is the
    magnitude that sets the rounding error of each unknown.
    """
    assert at_x.value is not None and direct.value is not None
    g, g_dot = at_x.g, direct.g
    if checks.active is not None:
        g, g_dot = checks.active.project(g), checks.active.project(g_dot)
    scaling, damping = checks.scaling, refinement.damping(space)
    request = refinement.Request.damped(space, g, tolerance=damping)

    @as_one_kernel
    def solve(b: Vector) -> Vector:
        b = choose(checks.stationary, b, vectors.zeros_like(b))
        x, error = refinement.solve(space, jacobian, scaling, request._replace(b=b))
        return blockwise(lambda block: jnp.where(jnp.isfinite(error), block, jnp.nan), x)

    # The Newton step is −`uphill`, and it changes ∂f/∂θ·θ̇ by its product with `g_dot`.
    uphill = linear_solve(jacobian.shifted(scaling, request.shifts), g, solve, None)
    # Where there is no step, the derivative of g is not needed and may be infinite.
    g_dot = blockwise(lambda v, step: jnp.where(step == 0, 0, v), g_dot, uphill)
    rate = direct.value.astype(space.dtype) - space.dot(g_dot, uphill)
    # The correction is itself only as accurate as its solve, which a very stiff f magnifies again.
    error = damping * space.dot(magnitudes(g), size)
    accurate = error <= accuracy(space) * jnp.maximum(jnp.abs(at_x.value).astype(space.dtype), 1)
    return checks.stationary & accurate, rate
