"""Decides which of the functions that SciPy passes may be compiled, and calls the rest in Python.

A function written for SciPy may catch the error that a tracer causes, or store a result for the
next call. Its trace then shows nothing wrong, and yet is another function. So a function is first
given NumPy arrays, and is taken for JAX code only if it answers with JAX arrays.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from cgjax.staging import args as staged_args
from cgjax.staging import float64
from cgjax.staging.callbacks import OnHost
from cgjax.staging.traced import Traced


class NeedsFloat32(Exception):
    """JAX can trace a function in float32 only, as one whose loop carries a float32 array."""


class Choice(NamedTuple):
    """The keywords `fun`, `jac` and `hessp` for `minimize`, and the calls in one evaluation."""

    functions: dict[str, Any]
    calls: int = 1


@dataclasses.dataclass(frozen=True)
class SciPyFunctions:
    """The functions of a call from SciPy.

    Attributes:
        x0: The start, within the bounds.
        inside: Gives a copy of a point, with the type of x0 and within the bounds.
    """

    fun: Any
    jac: Any
    hessp: Any
    args: tuple[Any, ...]
    x0: np.ndarray
    inside: Callable[[Any], np.ndarray]
    # What a function has given in Python at x0 serves for the solve's first call of it.
    _first_answers: dict[str, Any] = dataclasses.field(default_factory=dict)

    def choose(self) -> Choice:
        """The functions, with those that must not be compiled marked as plain Python."""
        functions = {"fun": self.fun, "jac": self.jac, "hessp": self.hessp}
        names = [name for name, function in functions.items() if callable(function)]
        # A JAX `jac` of a `fun` in Python still runs in Python, as it may use what `fun` stored.
        if not all(map(self._may_compile, (name for name in names if name != "hessp"))):
            functions |= {name: self._in_python(name) for name in names}
            if not self.jac:
                differences = {"fun": OnHost(self._with_differences), "jac": True}
                return Choice(functions | differences, calls=1 + 2 * self.x0.size)
        elif "hessp" in names and not self._may_compile("hessp"):
            functions["hessp"] = self._in_python("hessp")
        return Choice(functions)

    def _may_compile(self, name: str) -> bool:
        try:
            answer = self._with_numpy(name)
        except Exception:  # It may need a JAX array. If it has a bug, the solve will raise that.
            return self._traced(name) is not None
        if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(answer)):
            return self._traced(name) is not None
        if name != "hessp":
            self._first_answers[name] = answer
        if name != "fun" or self.jac:
            return False
        # Plain arithmetic suits either library, and JAX then gives it an exact gradient.
        traced = self._traced(name)
        if traced is None or not traced.reads_input():
            return False
        dtype = jax.dtypes.canonicalize_dtype(self.x0.dtype)
        tolerance = float(np.finfo(dtype).eps) ** 0.5
        return np.allclose(traced(self.x0.astype(dtype)), answer, tolerance, 0, equal_nan=True)

    def _vectors(self, name: str) -> list[np.ndarray]:
        return [self.x0.copy() for _ in range(2 if name == "hessp" else 1)]

    def _with_numpy(self, name: str) -> Any:
        """What the function gives for NumPy arrays. What it asks of JAX is traced, and not run."""
        answers = []
        Traced.of(lambda: answers.append(getattr(self, name)(*self._vectors(name), *self.args)))
        return answers[0]

    def _traced(self, name: str) -> Traced | None:
        def call(given: staged_args.Arguments, *vectors: Any) -> Any:
            return jax.tree.map(jax.numpy.asarray, getattr(self, name)(*vectors, *given.args))

        def trace() -> Traced:
            given = staged_args.Arguments(self.args, [])
            return staged_args.trace(call, given, *self._vectors(name))

        try:
            return trace()
        except Exception as error:  # NumPy code fails on a tracer in many ways.
            failure = error
        if float64.is_widened():
            try:
                with jax.enable_x64(False):
                    trace()
            except Exception:
                return None
            raise NeedsFloat32(name, failure)
        return None

    def _in_python(self, name: str) -> OnHost:
        return OnHost(functools.partial(self._call, name))

    def _call(self, name: str, x: np.ndarray, *more: Any) -> Any:
        first = self._first_answers.pop(name, None)
        if first is not None and np.array_equal(x, self.x0):
            return first
        return getattr(self, name)(self.inside(x), *more)

    def _with_differences(self, x: np.ndarray, *args: Any) -> tuple[Any, np.ndarray]:
        """f with its gradient by central differences, which become one-sided at a bound."""
        if np.iscomplexobj(x):
            raise TypeError("JAX cannot trace fun, so a complex x0 needs its gradient as jac.")
        sizes = np.maximum(abs(x), np.where(self.x0 == 0, 1, abs(self.x0)))
        spacings = np.finfo(x.dtype).eps ** (1 / 3) * sizes
        value, g = self._call("fun", x, *args), np.zeros_like(x)
        for index, spacing in enumerate(spacings):
            step = np.where(np.arange(len(x)) == index, spacing, 0)
            ahead, behind = self.inside(x + step), self.inside(x - step)
            width = ahead[index] - behind[index]
            rise = np.asarray(self.fun(ahead, *args)) - np.asarray(self.fun(behind, *args))
            g[index] = rise.item() / width if width else 0
        return value, g
