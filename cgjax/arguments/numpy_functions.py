"""Lets a plain call use functions that JAX cannot trace, by calling them with NumPy arrays."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from cgjax.core.layout import Layout
from cgjax.core.objective import Evaluation, conjugate
from cgjax.core.vectors import PyTree, Scalar, Vector
from cgjax.staging.answers import InPython
from cgjax.staging.args import Arguments
from cgjax.staging.errors import explained


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _OnLeaves:
    """Calls a function on the leaves of vectors. It returns a value and leaves, or None for one."""

    function: Callable[..., Any]
    layout: Layout = dataclasses.field(metadata={"static": True})

    def __call__(self, *vectors: Vector) -> tuple[Any, Any]:
        value, leaves = self.function(*map(self.layout.leaves, vectors))
        return value, leaves and self.layout.pack(leaves)


@dataclasses.dataclass(frozen=True)
class NumPyFunctions:
    """Makes the parts of an `Objective` from functions in plain Python.

    Attributes:
        dtype: The type of the value.
    """

    given: Arguments
    layout: Layout
    dtype: Any

    def value(self, fun: Any) -> Callable[..., tuple[Scalar, PyTree]]:
        """`Objective.value`."""

        def call(x: PyTree) -> tuple[Any, None]:
            return self._scalar(self._call("fun", fun, x)), None

        return Partial(_as_value, self._on_leaves(call, has_value=True, has_vector=False))

    def joint(self, fun: Any, jac: Any) -> Callable[..., Evaluation]:
        """`Objective.joint`. `fun` comes first, as in SciPy, so `jac` may use what it stored."""

        def call(x: PyTree) -> tuple[Any, list[Any]]:
            if jac is True:
                returned = self._call("fun", fun, x)
                if not isinstance(returned, (tuple, list)) or len(returned) != 2:
                    raise TypeError(
                        f"With jac=True, fun must return (value, gradient), got {returned!r}."
                    )
                return self._scalar(returned[0]), self._vector("fun", returned[1])
            value = None if fun is None else self._scalar(self._call("fun", fun, x))
            return value, self._vector("jac", self._call("jac", jac, x))

        return Partial(_as_joint, self._on_leaves(call, has_value=fun is not None, has_vector=True))

    def operator(self, name: str, function: Any) -> Callable[..., Vector]:
        """`Objective.hessp` or `Objective.precondition`, by the name of its argument."""

        def call(x: PyTree, v: PyTree) -> tuple[None, list[Any]]:
            return None, self._vector(name, self._call(name, function, x, v))

        convert = _as_hessp if name == "hessp" else _as_preconditioner
        return Partial(convert, self._on_leaves(call, has_value=False, has_vector=True))

    def _on_leaves(self, call: Callable[..., Any], has_value: bool, has_vector: bool) -> _OnLeaves:
        value = jax.ShapeDtypeStruct((), self.dtype) if has_value else None
        leaves = [kind and jax.ShapeDtypeStruct(*kind) for kind in self.layout.types]
        output = value, leaves if has_vector else None
        return _OnLeaves(InPython(call, output), self.layout.of_list())

    def _call(self, name: str, function: Any, *vectors: list[Any]) -> Any:
        """Each call gets copies of its own, which it may change or keep."""

        def tree(leaves: list[Any]) -> PyTree:
            pairs = zip(leaves, self.given.rest, strict=True)
            return self.layout.treedef.unflatten(
                [kept if new is None else np.array(new) for new, kept in pairs]
            )

        with explained(name, self.given.args):
            return function(*map(tree, vectors), *self.given.args)

    def _scalar(self, returned: Any) -> np.ndarray:
        return _as_array("fun", returned, (), self.dtype)

    def _vector(self, name: str, returned: PyTree) -> list[Any]:
        try:
            leaves = self.layout.treedef.flatten_up_to(returned)
        except (ValueError, TypeError) as error:
            raise TypeError(
                f"{name} must return the structure of x0, {self.layout.treedef}; got {returned!r}."
            ) from error
        pairs = zip(leaves, self.layout.types, strict=True)
        return [kind and _as_array(name, leaf, *kind) for leaf, kind in pairs]


def value_type(x: Vector) -> Any:
    """The type in which a solve for x holds the values of a function in Python."""
    return max((jnp.finfo(block.dtype) for block in x), key=lambda info: info.bits).dtype


def _as_array(name: str, returned: Any, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    array = np.asarray(returned)
    is_flat = array.size == np.prod(shape) and array.size in (1, *array.shape)
    if not (array.shape == shape or is_flat) or not np.can_cast(array.dtype, dtype, "same_kind"):
        wanted = f"{np.dtype(dtype)} numbers of shape {shape}" if shape else "a real scalar"
        raise ValueError(f"{name} returned {returned!r} in place of {wanted}.")
    with np.errstate(over="ignore"):
        return array.astype(dtype).reshape(shape)


def _as_value(function: _OnLeaves, x: Vector) -> tuple[Scalar, PyTree]:
    return function(x)[0], []


def _as_joint(function: _OnLeaves, x: Vector) -> Evaluation:
    value, g = function(x)
    return Evaluation(value, conjugate(g), [])


def _as_hessp(function: _OnLeaves, x: Vector, v: Vector) -> Vector:
    return conjugate(function(x, v)[1])


def _as_preconditioner(function: _OnLeaves, x: Vector, g: Vector) -> Vector:
    return function(x, g)[1]
