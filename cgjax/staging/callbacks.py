"""Turns the user's callback, traced or in plain Python, into a function that a solve can call."""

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

from cgjax.core.checks import is_traced
from cgjax.core.presenter import Presenter
from cgjax.core.problem import Outcome, RootOutcome
from cgjax.core.result import Result
from cgjax.core.trees import is_array, split
from cgjax.core.vectors import Scalar
from cgjax.staging import args, float64
from cgjax.staging.answers import InPython
from cgjax.staging.args import Arguments
from cgjax.staging.errors import explained
from cgjax.staging.program import Derivatives, Usage, separate
from cgjax.staging.traced import Traced

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


@dataclasses.dataclass(frozen=True)
class OnHost:
    """A callback that `on_host` has marked as plain Python."""

    function: Callable[..., Any]

    def __call__(self, *shown: Any, **keywords: Any) -> Any:
        return self.function(*shown, **keywords)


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


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Shown:
    """Shows an outcome to a function in Python, as a result or as the leaves of x alone."""

    function: Callable[[Any], Scalar]
    presenter: Presenter = dataclasses.field(metadata={"static": True})
    is_whole: bool = dataclasses.field(metadata={"static": True})

    def __call__(self, outcome: Outcome | RootOutcome) -> Scalar:
        result = self.presenter.arrays(outcome)
        # The user may keep the arrays, and the solver may overwrite its own.
        return self.function(jax.tree.map(jnp.copy, result if self.is_whole else result.x))


def in_python(callback: Any, presenter: Presenter, rest: list[Any]) -> Callable[..., Scalar]:
    """The callback of a stepped solve, as a function of an outcome, which says whether to stop."""
    is_whole = wants_result(callback)

    def ask(arrays: Any) -> np.bool_:
        if isinstance(callback, OnHost):
            arrays = jax.tree.map(lambda v: np.array(_key_data(v))[()], arrays)
        try:
            if is_whole:
                return _truth(callback(intermediate_result=presenter.complete(arrays, rest)))
            return _truth(callback(presenter.tree(arrays, rest)))
        except StopIteration:
            return np.True_

    function = InPython(ask, jax.ShapeDtypeStruct((), bool))
    return _Shown(function, presenter.of_arrays(), is_whole)


def trace(
    callback: Any,
    presenter: Presenter,
    rest: list[Any],
    example: Outcome | RootOutcome,
    errors: Errors,
) -> Traced:
    """The callback as a function of an outcome, which says whether to stop."""
    answers: list[bool] = []  # Each entry says whether an answer was computed from traced values.
    shown: list[weakref.ref[Any]] = []

    def ask(given: Arguments, outcome: Outcome | RootOutcome) -> Scalar:
        result = presenter.complete(presenter.arrays(outcome), given.rest)
        if isinstance(callback, OnHost):
            return _ask_host(callback, result, errors)
        shown[:] = [weakref.ref(leaf) for leaf in jax.tree.leaves(result) if is_traced(leaf)]
        with explained("callback", ()):
            answer = _call(callback, result)
        answers.append(is_traced(answer))
        return jnp.asarray(_wish_to_stop(answer)).reshape(())

    traced = args.trace(ask, Arguments((), rest), example)
    if answers and _acts_only_once(traced, answers[-1], shown):
        warnings.warn(
            "Under a transformation and in multistart, callback is traced, so Python code in it "
            "runs once and not at each step. Pass cgjax.on_host(callback), or use history=True.",
            stacklevel=_depth_of_caller(),
        )
    return traced.without_references()


def _call(callback: Any, result: Result) -> Any:
    return callback(intermediate_result=result) if wants_result(callback) else callback(result.x)


def _wish_to_stop(answer: Any) -> Any:
    """Only a boolean is a wish. A lambda that plots or writes returns something by accident."""
    if not (isinstance(answer, bool) or getattr(answer, "dtype", None) == np.bool_):
        return False
    if np.size(answer) != 1:
        raise TypeError(f"callback must return one truth value to stop the solve, got {answer!r}.")
    return answer


def _ask_host(callback: OnHost, result: Result, errors: Errors) -> Scalar:
    arrays, skeleton = split(result, is_array)
    arrays = list(map(_key_data, arrays))

    def ask(*arrays: Any) -> np.bool_:
        result = skeleton.fill([array[()] for array in arrays])
        # Under `vmap`, a count of 0 marks a solve that has no new step to show.
        if errors.caught or result.nit == 0:
            return np.bool_(bool(errors.caught))
        try:
            return _truth(_call(callback, result))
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
    return float64.call_on_host(lambda *v: [ask(*v)], [answer], *jax.lax.stop_gradient(arrays))[0]


def _truth(answer: Any) -> np.bool_:
    return np.bool_(bool(np.asarray(_wish_to_stop(answer))))


def _key_data(array: Any) -> Any:
    """The array, or its bits if it holds random keys, which NumPy cannot."""
    is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
    return jax.random.key_data(array) if is_key else array


def _acts_only_once(traced: Traced, computed: bool, shown: list[Any]) -> bool:
    """Whether the callback seems to rely on a side effect, such as appending to a list."""
    if not (computed or traced.jaxpr.effects):
        return True
    # If a tracer is still alive, the callback has stored it. That does not follow where a custom
    # rule or a host callback in the trace may be what holds it.
    if separate(traced.jaxpr, Usage(Derivatives.ANY))[0].opaque:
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
