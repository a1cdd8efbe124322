"""The equations through which x flows in a function, with its wide sums marked.

One sum over all unknowns, as in a mean or a norm, makes a whole derivative dense. But if the sum is
held constant, the derivative changes only by a matrix of low rank, which costs CG a step or two.
So both the pattern and the products are those of a function whose wide sums are *frozen*.

A pattern depends on the integers that index x and on the zeros of constant matrices. These are the
function's *structure*. Other data count as unknown, so that new values keep the same pattern.
"""

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, primitives

from cgjax.core.checks import is_traced
from cgjax.staging.program import Derivatives, Usage, digest, separate
from cgjax.staging.traced import Traced

# A sum of more terms than this is wide.
WIDE = 512
INDEXING = ("gather", "scatter", "scatter-add", "dynamic_slice", "dynamic_update_slice")

Freeze = Callable[[jax.Array], jax.Array]


class _Operation(NamedTuple):
    """An equation, with a numbered slot for each of its operands and results."""

    equation: JaxprEqn
    operands: list[int]
    results: list[int]

    def run(self, operands: Sequence[Any]) -> Sequence[Any]:
        primitive, params = self.equation.primitive, self.equation.params
        with self.equation.ctx.manager:
            results = primitive.bind(*operands, **primitive.get_bind_params(params))
        return results if primitive.multiple_results else [results]


class Outline:
    """A function from one flat array to one array.

    Attributes:
        key: Outlines with equal keys have equal patterns.
    """

    def __init__(self, function: Callable[[jax.Array], jax.Array], like: jax.Array) -> None:
        traced, steps = Traced.of(function, like), list[_Operation]()
        self._slots, self._constants = itertools.count(1), dict[int, Any]()
        (self._output,) = self._inline(traced.jaxpr, [0], steps)
        self._steps, self._varying = _needed_for({self._output}, steps), {0}
        for step in self._steps:
            if not self._varying.isdisjoint(step.operands):
                self._varying.update(step.results)
        self._varying_steps = [s for s in self._steps if s.results[0] in self._varying]
        self._structure = self._read_structure(like.size)
        self._wide = {
            step.results[0]
            for step in self._varying_steps
            if like.size > WIDE and self._terms(step) > WIDE
        }
        self.output = traced.output
        program = separate(traced.jaxpr, Usage(Derivatives.NONE, arrays=True, numbers=True))[0]
        self.key: Hashable = program, *((k, digest(v)) for k, v in self._structure.items())

    def __call__(self, x: jax.Array, freeze: Freeze) -> jax.Array:
        """The function at x, with `freeze` applied to each wide sum."""
        values = self._constants | {0: x}
        for step in self._steps:
            results = step.run([values[slot] for slot in step.operands])
            is_wide = step.results[0] in self._wide
            values.update(
                zip(step.results, map(freeze, results) if is_wide else results, strict=True)
            )
        return values[self._output]

    def skeleton(self, x: jax.Array, unknown: jax.Array, freeze: Freeze) -> jax.Array:
        """A function with the same pattern, in which a scalar stands for all data but structure."""
        values: dict[int, Any] = self._structure | {0: x}

        def value_of(slot: int, kind: Any) -> Any:
            return values[slot] if slot in values else _filled(unknown, kind)

        for step in self._varying_steps:
            varying = [values[slot] for slot in step.operands if slot in self._varying]
            is_wide = step.results[0] in self._wide
            if is_wide and len(varying) == 1:
                # Which terms each sum has does not matter, and would take long to follow.
                results = [_filled(jnp.sum(varying[0]), step.equation.outvars[0].aval)]
            else:
                kinds = (atom.aval for atom in step.equation.invars)
                results = list(step.run(list(map(value_of, step.operands, kinds))))
            values.update(
                zip(step.results, map(freeze, results) if is_wide else results, strict=True)
            )
        return value_of(self._output, self.output)

    def _inline(self, closed: Any, operands: list[int], steps: list[_Operation]) -> list[int]:
        """Append the equations of a jaxpr, with those of its jitted calls, and give its results."""
        jaxpr = closed.jaxpr
        slots = dict(zip(jaxpr.invars, operands, strict=True))
        slots.update(zip(jaxpr.constvars, map(self._constant, closed.consts), strict=True))

        def slot_of(atom: Any) -> int:
            return self._constant(atom.val) if isinstance(atom, Literal) else slots[atom]

        for equation in jaxpr.eqns:
            inputs = list(map(slot_of, equation.invars))
            if equation.primitive is primitives.jit_p:
                results = self._inline(equation.params["jaxpr"], inputs, steps)
            else:
                results = [next(self._slots) for _ in equation.outvars]
                steps.append(_Operation(equation, inputs, results))
            slots.update(zip(equation.outvars, results, strict=True))
        return list(map(slot_of, jaxpr.outvars))

    def _constant(self, value: Any) -> int:
        self._constants[slot := next(self._slots)] = value
        return slot

    def _read_structure(self, size: int) -> dict[int, np.ndarray]:
        """The integers that meet x, and the zeros of the matrices that do, as far as are known."""
        uses: list[tuple[_Operation, int, Any]] = [
            (step, slot, atom.aval)
            for step in self._varying_steps
            for slot, atom in zip(step.operands, step.equation.invars, strict=True)
            if slot not in self._varying and _is_structure(step, atom.aval)
        ]
        values = dict(self._constants)
        with jax.ensure_compile_time_eval():
            for step in _needed_for({slot for _, slot, _ in uses}, self._steps):
                results = step.run([values[slot] for slot in step.operands])
                values.update(zip(step.results, results, strict=True))
        structure = {}
        for step, slot, kind in uses:
            if not is_traced(values[slot]):
                array = np.asarray(values[slot], kind.dtype)
                is_index = jnp.issubdtype(kind.dtype, jnp.integer)
                structure[slot] = array if is_index else (array != 0).astype(kind.dtype)
            elif step.equation.primitive.name in INDEXING and size > WIDE:
                raise ValueError(
                    'preconditioner="sparse" must know the integers that index x, but these are '
                    "traced. Close over them, or make them static, in place of passing them "
                    "through jit or vmap."
                )
        return structure

    def _terms(self, step: _Operation) -> int:
        """The most terms in any sum that the equation makes."""
        name, params = step.equation.primitive.name, step.equation.params
        shape = getattr(step.equation.invars[0].aval, "shape", ())
        if name in ("reduce_sum", "reduce_max", "reduce_min"):
            return math.prod(shape[axis] for axis in params["axes"])
        if name == "cumsum":
            return shape[params["axis"]]
        if name != "dot_general":
            return 0
        summed = params["dimension_numbers"][0]
        for slot, axes in zip(step.operands, summed, strict=True):
            if slot in self._structure:
                return np.count_nonzero(self._structure[slot], tuple(axes)).max(initial=0)
        return math.prod(shape[axis] for axis in summed[0])


def frozen_twice(freeze: Freeze, total: jax.Array) -> jax.Array:
    """A sum that keeps its gradient, but whose value and cotangent are frozen in the Hessian."""
    identity = jax.custom_vjp(lambda total: total)
    identity.defvjp(lambda total: (freeze(total), None), lambda _, cotangent: (freeze(cotangent),))
    return identity(total)


def _needed_for(slots: set[int], steps: list[_Operation]) -> list[_Operation]:
    """The steps that these slots depend on, in their order."""
    needed, wanted = [], set(slots)
    for step in reversed(steps):
        if not wanted.isdisjoint(step.results):
            wanted.update(step.operands)
            needed.append(step)
    return needed[::-1]


def _is_structure(step: _Operation, kind: Any) -> bool:
    is_matrix = step.equation.primitive is primitives.dot_general_p and kind.ndim > 1
    return is_matrix or jnp.issubdtype(kind.dtype, jnp.integer)


def _filled(scalar: jax.Array, kind: Any) -> jax.Array:
    """An array of this shape and dtype, all of whose entries depend on the scalar."""
    if jax.dtypes.issubdtype(kind.dtype, jax.dtypes.prng_key):
        return jnp.zeros(kind.shape, kind.dtype)
    return jnp.broadcast_to(scalar.astype(kind.dtype), kind.shape)
