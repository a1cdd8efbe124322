"""`scale_by_conjugate_gradient`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax

from cgjax.arguments.method import choose_algorithm
from cgjax.arguments.start import read_params
from cgjax.checkpoints import storage
from cgjax.core import vectors
from cgjax.core.space import Space
from cgjax.core.vectors import PyTree, Vector
from cgjax.descent.conjugate import ConjugateGradient, ConjugateState
from cgjax.descent.protocol import Step
from cgjax.directions.products import DirectionRule
from cgjax.geometry.euclidean import Euclidean
from cgjax.methods import Method
from cgjax.staging import checking


class ScaleByConjugateGradientState(NamedTuple):
    """The last direction, with the point and the gradient that it was formed at."""

    count: jax.Array  # type: ignore[assignment]
    version: jax.Array
    arrays: dict[str, jax.Array]


class _Kept(NamedTuple):
    x: Vector
    g: Vector
    d: Vector
    descent: ConjugateState


def scale_by_conjugate_gradient(
    method: str | Method | DirectionRule | None = None,
) -> optax.GradientTransformation:
    """The CG direction alone, for optax's own line searches.

    As with every `scale_by_*`, the update points uphill: it is −d, to be followed by
    `optax.scale(-1)`. The step that was taken is read from how `params` changed.

    Args:
        method: A direction rule, or a method whose direction and restart rules to use. None is
            "CG". L-BFGS and BFGS are refused.

    Examples:
        >>> import cgjax, optax
        >>> opt = optax.chain(
        ...     cgjax.scale_by_conjugate_gradient("prp+"),
        ...     optax.scale(-1.0),
        ...     optax.scale_by_zoom_linesearch(30, curv_rtol=0.1),
        ... )
    """
    algorithm = choose_algorithm(Method(method) if callable(method) else method or "CG", None, 1)
    descent = getattr(algorithm, "descent", None)
    if not isinstance(descent, ConjugateGradient):
        raise ValueError(
            f"method={method!r} is not conjugate gradients. Use cgjax.nonlinear_cg({method!r}), "
            "or optax.scale_by_lbfgs() for the direction alone."
        )

    def blank(x: Vector) -> dict[str, _Kept]:
        zero = vectors.zeros_like(x)
        return {"cg": _Kept(x, zero, zero, descent.init(Space.of(x), x, False))}

    @checking.suspended
    def init(params: PyTree) -> ScaleByConjugateGradientState:
        # `optax.tree_map_params` passes an empty tree, to find the fields shaped like params.
        if not jax.tree.leaves(params):
            return ScaleByConjugateGradientState._make([0, 0, 0])
        params, layout = read_params(params)
        arrays = storage.fresh(blank(layout.pack(params)))
        return ScaleByConjugateGradientState(
            jnp.int32(0), jnp.int32(storage.FORMAT_VERSION), arrays
        )

    @checking.suspended
    def update(
        updates: PyTree, state: ScaleByConjugateGradientState, params: PyTree = None
    ) -> tuple[PyTree, ScaleByConjugateGradientState]:
        if params is None:
            raise TypeError(
                "scale_by_conjugate_gradient needs params: opt.update(grad, state, params)."
            )
        params, layout = read_params(params)
        x, g = layout.pack(params), layout.pack_checked(updates, "updates")
        template = jax.eval_shape(blank, x)
        version, arrays = storage.current(
            state.version, state.arrays, lambda: storage.by_name(template)
        )
        kept = _turn(descent, storage.fill_checked(template, arrays)["cg"], x, g)
        uphill, arrays = layout.unpack(vectors.scale(-1.0, kept.d)), storage.by_name({"cg": kept})
        return uphill, ScaleByConjugateGradientState(
            optax.safe_increment(state.count), version, arrays
        )

    return optax.GradientTransformation(init, update)


def _turn(descent: ConjugateGradient, old: _Kept, x: Vector, g: Vector) -> _Kept:
    space, s = Space.of(x), vectors.subtract(x, old.x)
    alpha = space.dot(s, old.d) / space.dot(old.d, old.d)
    taken = alpha > 0  # There is no step at first, or after a line search has failed.
    step = Step(
        taken=taken,
        restart=~taken,
        g=g,
        gprev=old.g,
        d=old.d,
        s=s,
        alpha=alpha,
        norm=space.max_norm(g),
        fall=space.scalar(jnp.nan),
        quadratic_steps=jnp.int32(0),
        known={},
        face=Euclidean().face(x, g),
        transport=lambda v: v,
        precondition=None,
    )
    state, direction = descent.update(space, old.descent, step)
    return _Kept(x, g, direction.d, state)
