"""`on_host`, and the tracing of either kind of callback."""

import dataclasses
import gc
import inspect
import os
import warnings
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cgjax.api import arguments, lifting
from cgjax.api.arguments import Arguments
from cgjax.api.explaining import explained
from cgjax.api.functions import Traced
from cgjax.api.presenting import Presenter
from cgjax.core.checks import is_traced
from cgjax.core.problem import Outcome
from cgjax.core.result import Result
from cgjax.core.staging import is_array, split
from cgjax.core.vectors import Scalar

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


@dataclasses.dataclass(frozen=True)
class OnHost:
    """Made by `on_host`."""

    function: Callable[..., Any]

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self.function(*args, **keywords)


def on_host(callback: Callable[..., Any]) -> OnHost:
    """Mark a callback as plain Python, to be run after each step with NumPy values, as in SciPy.

    A true return or `StopIteration` stops the solve. Any other exception ends it and is raised by
    the call; under a transformation, as JAX's runtime error. Under `vmap` and in `multistart` the
    callback is called for each step of each solve, and stops that solve alone.

    Args:
        callback: `callback(x)` or, by that name, `callback(intermediate_result)`.

    Examples:
        >>> import cgjax
        >>> path = []
        >>> record = cgjax.on_host(path.append)
        >>> result = cgjax.minimize(lambda x: (x - 2) ** 4, 0.0, callback=record)
        >>> len(path) == int(result.nit)
        True
    """
    if not callable(callback):
        raise TypeError(f"on_host takes a function, got {type(callback).__name__}.")
    return callback if isinstance(callback, OnHost) else OnHost(callback)


@dataclasses.dataclass
class Errors:
    """Carries a callback's exception out of compiled code, when a caller waits to raise it."""

    awaited: bool = False
    caught: list[BaseException] = dataclasses.field(default_factory=list)

    def raise_first(self) -> None:
        """Raise what the callback raised, if anything."""
        if self.caught:
            error, self.caught = self.caught[0], []
            raise error


def wants_result(callback: Any) -> bool:
    """SciPy's convention: a callback whose parameter has this name is given a result, not x."""
    function = callback.function if isinstance(callback, OnHost) else callback
    try:
        return set(inspect.signature(function).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):
        return False


def trace(
    callback: Any, presenter: Presenter, rest: list[Any], example: Outcome, errors: Errors
) -> Traced:
    """The callback as a function of an outcome, which says whether to stop."""
    answers: list[bool] = []  # whether each was computed from traced values
    shown: list[weakref.ref[Any]] = []

    def ask(given: Arguments, outcome: Outcome) -> Scalar:
        result = presenter.complete(presenter.arrays(outcome), given.rest)
        if isinstance(callback, OnHost):
            return _ask_host(callback, result, errors)
        shown[:] = [weakref.ref(leaf) for leaf in jax.tree.leaves(result) if is_traced(leaf)]
        with explained("callback", ()):
            answer = _call(callback, result)
        answers.append(is_traced(answer))
        return jnp.asarray(_one_value(answer)).astype(bool).reshape(())

    traced = arguments.trace(ask, Arguments((), rest), example)
    if answers and _acts_only_once(traced, answers[-1], shown):
        warnings.warn(
            "callback is traced, so Python code in it runs once and not at each step. Pass "
            "cgjax.on_host(callback), wrap that code in jax.debug.callback, or use history=True.",
            stacklevel=_depth_of_caller(),
        )
    return traced


def _call(callback: Any, result: Result) -> Any:
    return callback(intermediate_result=result) if wants_result(callback) else callback(result.x)


def _one_value(answer: Any) -> Any:
    if np.size(answer) != 1:
        raise TypeError(f"callback must return None or one truth value, got {answer!r}.")
    return False if answer is None else answer


def _ask_host(callback: OnHost, result: Result, errors: Errors) -> Scalar:
    arrays, skeleton = split(result, is_array)
    arrays = [jax.random.key_data(array) if _is_key(array) else array for array in arrays]

    def ask(*arrays: Any) -> np.bool_:
        result = skeleton.fill([np.array(array)[()] for array in arrays])
        if errors.caught or result.nit == 0:  # under `vmap`, a lane that has taken no step
            return np.bool_(bool(errors.caught))
        try:
            return np.bool_(bool(_one_value(_call(callback, result))))
        except StopIteration:
            return np.True_
        except BaseException as error:
            if not errors.awaited:
                raise
            errors.caught.append(error)
            return np.True_

    # The loop needs the answer, so the call is neither dropped nor moved. JAX would refuse an
    # `io_callback` in a loop whose lanes end at different times.
    answer = jax.ShapeDtypeStruct((), bool)
    return jax.pure_callback(ask, answer, *jax.lax.stop_gradient(arrays), vmap_method="sequential")


def _is_key(array: Any) -> bool:
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def _acts_only_once(traced: Traced, computed: bool, shown: list[Any]) -> bool:
    """Whether a traced callback seems to count on being run by Python at each step."""
    if not (computed or traced.jaxpr.effects):
        return True
    # A tracer that outlives its trace was stored, unless a rule or a host callback holds it.
    if lifting.separate(traced.jaxpr, lifting.Lift())[0].opaque:
        return False
    if any(reference() is not None for reference in shown):
        gc.collect()
    return any(reference() is not None for reference in shown)


def _depth_of_caller() -> int:
    """The `stacklevel` of the first frame outside this package."""
    frame, depth = inspect.currentframe(), 0
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    return depth
