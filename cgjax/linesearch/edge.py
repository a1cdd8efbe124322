"""The edge of the domain of f, as the searches and the stopping tests all understand it.

Users mark the domain with NaN, with inf, or with a large penalty. The last shows as a rise in f
that no slope explains.
"""

import jax.numpy as jnp

from cgjax.core.vectors import Scalar
from cgjax.linesearch.interpolation import End

# Between two points, a convex function rises by at most the steeper slope times the distance. A
# rise this many times greater counts as a jump. A hill that steep is best not crossed either.
JUMP = 10.0


def is_beyond_edge(inside: End, point: End, noise: Scalar) -> Scalar:
    """Whether the domain ends between two points of a line, of which the first lies in it."""
    steepest = jnp.maximum(jnp.abs(inside.slope), jnp.abs(point.slope))
    explained = steepest * jnp.abs(point.alpha - inside.alpha) + noise
    return ~jnp.isfinite(point.value + point.slope) | (
        point.value - inside.value > JUMP * explained
    )
