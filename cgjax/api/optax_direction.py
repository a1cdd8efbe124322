"""`scale_by_conjugate_gradient`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from cgjax.api import checking, choices, storage
from cgjax.core import vectors
from cgjax.core.layout import read_params
from cgjax.core.space import Space
from cgjax.core.vectors import PyTree, Vector
from cgjax.directions.products import DirectionRule
from cgjax.engine import turning
from cgjax.engine.heading import Heading, Move
from cgjax.engine.parts import Parts
from cgjax.methods import Method


class ScaleByConjugateGradientState(NamedTuple):
    """The last direction, with the point and the gradient that it was formed at."""

    count: jax.Array  # type: ignore[assignment]
    version: jax.Array
    arrays: dict[str, jax.Array]


def scale_by_conjugate_gradient(
    method: str | Method | DirectionRule | None = None,
) -> optax.GradientTransformation:
    """The CG direction alone, for optax's own line searches.

    As with every `scale_by_*`, the update points uphill: it is −d, to be followed by
    `optax.scale(-1)`. The step that was taken is read from how `params` changed.

    Args:
        method: A direction rule, or a method whose direction and restart rules to use.

    Examples:
        >>> import cgjax, optax
        >>> opt = optax.chain(
        ...     cgjax.scale_by_conjugate_gradient("prp+"),
        ...     optax.scale(-1.0),
        ...     optax.scale_by_zoom_linesearch(30, curv_rtol=0.1),
        ... )
    """
    parts = choices.choose_parts(Method(method) if callable(method) else method, 0, 1)

    def stored(x: Vector, g: Vector, heading: Heading) -> dict[str, Any]:
        return {"cg": {"x": x, "g": g, "heading": heading}}

    def blank(x: Vector) -> dict[str, Any]:
        return stored(x, vectors.zeros_like(x), turning.initial(parts, Space.of(x), x, False))

    @checking.suspended
    def init(params: PyTree) -> ScaleByConjugateGradientState:
        if not jax.tree.leaves(params):  # `optax.tree_map_params` asks which fields follow params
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
        storage.check_version(state.version)
        params, layout = read_params(params)
        x, g = layout.pack(params), layout.pack_checked(updates, "updates")
        template = jax.eval_shape(blank, x)
        storage.check_shapes(storage.by_name(template), state.arrays)
        old = storage.fill(template, state.arrays)["cg"]
        heading = _turn(parts, old["heading"], x, g, vectors.subtract(x, old["x"]), old["g"])
        arrays = storage.by_name(stored(x, g, heading))
        uphill = layout.unpack(vectors.scale(-1.0, heading.d.primal))
        return uphill, state._replace(count=optax.safe_increment(state.count), arrays=arrays)

    return optax.GradientTransformation(init, update)


def _turn(
    parts: Parts, heading: Heading, x: Vector, g: Vector, s: Vector, gprev: Vector
) -> Heading:
    space, d = Space.of(x), heading.d.primal
    alpha = space.dot(s, d) / space.dot(d, d)
    stepped = alpha > 0  # not so at first, or after a line search has failed
    move = Move(x, g, gprev, space.max_norm(g), alpha, jnp.int32(0), stepped, ~stepped, s)
    return turning.turn(parts, space, heading, move, arrived=True)[0]
