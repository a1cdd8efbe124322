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
        return jnp.asarray(_one_value(answer)).astype(bool).reshape(())

    traced = args.trace(ask, Arguments((), rest), example)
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
        result = skeleton.fill([array[()] for array in arrays])
        # Under `vmap`, a count of 0 marks a solve that has no new step to show.
        if errors.caught or result.nit == 0:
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
    return float64.call_on_host(lambda *v: [ask(*v)], [answer], *jax.lax.stop_gradient(arrays))[0]


def _is_key(array: Any) -> bool:
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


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
