"""Runs a call, loop or branch again through JAX's public functions, so that it can take data.

The body of any other primitive keeps its numbers, and a change to one of them compiles again.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.extend.core import primitives

Rerun = Callable[..., Sequence[Any]]  # It takes a list of bodies, and then the equation's operands.


def recognise(equation: Any, bodies: list[Any]) -> Rerun | None:
    """The function that does what the equation does, if there is one here."""
    primitive, params, results = equation.primitive, equation.params, equation.outvars
    settings = jax.tree.leaves(list(params.values()))
    if primitive is primitives.jit_p:
        placed = {name: _shardings(params[name]) for name in ("in_shardings", "out_shardings")}
        return functools.partial(_placed_jit, placed) if jax.tree.leaves(placed) else _jit
    if primitive is primitives.remat_p:
        options = {name: params[name] for name in ("policy", "prevent_cse")}
        # Any other flag marks the copy that a gradient recomputes, which must stay as it is.
        is_plain = all(v is not True for name, v in params.items() if name not in options)
        return functools.partial(_checkpoint, options) if is_plain else None
    if primitive is primitives.cond_p and len(settings) == len(bodies):
        return lambda bodies, index, *operands: jax.lax.switch(index, bodies, *operands)
    if primitive is primitives.while_p:
        # Under `vmap`, the test may have one answer for each solve, which `while_loop` refuses.
        is_test = [[(v.shape, v.dtype) for v in b.out_avals] == [((), bool)] for b in bodies]
        consts = [len(body.in_avals) - len(results) for body in bodies]
        return functools.partial(_while, *consts) if is_test == [True, False] else None
    if primitive is primitives.scan_p:
        # What is scanned over, or stacked, has one axis more outside the body than inside it.
        sliced = _count_extra_axes(equation.invars, bodies[0].in_avals)
        carried = len(results) - _count_extra_axes(results, bodies[0].out_avals)
        options = {name: params[name] for name in ("length", "reverse", "unroll")}
        return functools.partial(_scan, len(equation.invars) - sliced - carried, carried, options)
    return None


def apply(rerun: Rerun, programs: Sequence[Any], *operands: Any) -> Sequence[Any]:
    """Give each program its data, with which the operands begin, and run the equation."""
    rest = iter(operands)
    bodies = [functools.partial(p, *itertools.islice(rest, len(p.data_slots))) for p in programs]
    return rerun(bodies, *rest)


def call(bodies: Any, *operands: Any) -> Any:
    """Run the one body."""
    return bodies[0](*operands)


def _jit(bodies: Any, *operands: Any) -> Any:
    return bodies[0].func.jitted(*bodies[0].args, *operands)


def _shardings(given: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(value if isinstance(value, jax.sharding.Sharding) else None for value in given)


def _placed_jit(shardings: dict[str, Any], bodies: Any, *operands: Any) -> Any:
    return jax.jit(lambda *inputs: tuple(bodies[0](*inputs)), **shardings)(*operands)


def _checkpoint(options: dict[str, Any], bodies: Any, *operands: Any) -> Any:
    return jax.checkpoint(lambda *inputs: bodies[0](*inputs), **options)(*operands)


def _while(test_consts: int, step_consts: int, bodies: Any, *operands: Any) -> Any:
    (test, step), consts = bodies, test_consts + step_consts
    return jax.lax.while_loop(
        lambda carry: test(*operands[:test_consts], *carry)[0],
        lambda carry: step(*operands[test_consts:consts], *carry),
        list(operands[consts:]),
    )


def _scan(consts: int, carried: int, options: dict[str, Any], bodies: Any, *operands: Any) -> Any:
    def step(carry: list[Any], sliced: list[Any]) -> tuple[list[Any], list[Any]]:
        results = bodies[0](*operands[:consts], *carry, *sliced)
        return results[:carried], results[carried:]

    first, scanned = operands[consts : consts + carried], operands[consts + carried :]
    last, stacked = jax.lax.scan(step, list(first), list(scanned), **options)
    return [*last, *stacked]


def _count_extra_axes(outside: Sequence[Any], inside: Sequence[Any]) -> int:
    return sum(v.aval.ndim > aval.ndim for v, aval in zip(outside, inside, strict=True))
