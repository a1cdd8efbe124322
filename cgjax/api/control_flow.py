"""Calls, loops, branches and linear solves, written again so that their bodies can be given data.

Data cannot be added to the body of any other primitive, nor to one of these whose parameters are
not as expected. It then stays in the program, which costs a compilation when it changes.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax

from cgjax.api.program import Program


class Construct(NamedTuple):
    """`run(bodies, *settings, *operands)` does what the equation does."""

    run: Callable[..., Any]
    bodies: Sequence[Any]
    settings: tuple[Any, ...] = ()


def recognise(equation: Any) -> Construct | None:
    """The construct that an equation stands for, if it is one of those below."""
    match equation.primitive.name, equation.params:
        case "jit", {"jaxpr": body, "in_shardings": ins, "out_shardings": outs}:
            placed = any(isinstance(s, jax.sharding.Sharding) for s in (*ins, *outs))
            return None if placed else Construct(_jit, [body])
        case "closed_call", {"call_jaxpr": body}:
            return Construct(call, [body])
        case "scan", {"jaxpr": body, "num_consts": consts, "num_carry": carried, **others}:
            options = others["length"], others["reverse"], others["unroll"]
            return Construct(_scan, [body], (consts, carried, *options))
        case "scan", {"jaxpr": body, "ft_in": groups, **others}:  # as JAX 0.12 writes it
            consts, carried, _ = map(len, groups.unpack())  # type: ignore[attr-defined]
            options = others["length"], others["reverse"], others["unroll"]
            return Construct(_scan, [body], (consts, carried, *options))
        case "while", {"cond_nconsts": first, "body_nconsts": second, **others}:
            test: Any = others["cond_jaxpr"]
            if not test.out_avals[0].shape:  # `vmap` may have given it one answer for each lane
                return Construct(_while, [test, others["body_jaxpr"]], (first, second))
        case "cond", {"branches": branches, **others} if not any(others.values()):
            return Construct(_switch, branches)
        case "remat2", {"jaxpr": body, "differentiated": False, "prevent_cse": bool(), **others}:
            return Construct(_checkpoint, [body], (others.get("policy"),))
        case "custom_linear_solve", {"jaxprs": bodies, "const_lengths": lengths} if all(bodies):
            types = tuple(tuple(body.in_avals) for body in bodies)
            return Construct(_linear_solve, bodies, (equation.primitive, lengths, types))
    return None


def apply(
    run: Callable[..., Any], bodies: Sequence[Program], settings: tuple[Any, ...], *operands: Any
) -> Sequence[Any]:
    """Run a construct. The operands begin with the data of each body in turn."""
    rest = iter(operands)
    bound = [functools.partial(body, *itertools.islice(rest, body.data_size)) for body in bodies]
    return run(bound, *settings, *rest)


def call(bodies: Any, *operands: Any) -> Any:
    """Run the one body."""
    return bodies[0](*operands)


def _jit(bodies: Any, *operands: Any) -> Any:
    return bodies[0].func.jitted(*bodies[0].args, *operands)


def _checkpoint(bodies: Any, policy: Any, *operands: Any) -> Any:
    return jax.checkpoint(lambda *inputs: bodies[0](*inputs), policy=policy)(*operands)


def _scan(
    bodies: Any, consts: int, carried: int, length: int, reverse: bool, unroll: int, *operands: Any
) -> Any:
    def step(carry: list[Any], sliced: list[Any]) -> tuple[list[Any], list[Any]]:
        results = bodies[0](*operands[:consts], *carry, *sliced)
        return results[:carried], results[carried:]

    first, scanned = list(operands[consts : consts + carried]), operands[consts + carried :]
    last, stacked = jax.lax.scan(step, first, list(scanned), length, reverse, unroll)
    return [*last, *stacked]


def _while(bodies: Any, test_consts: int, step_consts: int, *operands: Any) -> Any:
    test, step = bodies
    consts = test_consts + step_consts
    return jax.lax.while_loop(
        lambda carry: test(*operands[:test_consts], *carry)[0],
        lambda carry: step(*operands[test_consts:consts], *carry),
        list(operands[consts:]),
    )


def _switch(bodies: Any, index: Any, *operands: Any) -> Any:
    return jax.lax.switch(index, bodies, *operands)


def _linear_solve(bodies: Any, primitive: Any, lengths: Any, types: Any, *operands: Any) -> Any:
    """The operands are the constants of each body in turn, and then the right-hand side."""
    rest = iter(operands)
    consts, jaxprs = [], []
    for body, length, inputs in zip(bodies, lengths, types, strict=True):
        consts.append((*body.args, *itertools.islice(rest, length)))
        jaxprs.append(jax.make_jaxpr(functools.partial(body.func))(*consts[-1], *inputs[length:]))
    return primitive.bind(
        *itertools.chain(*consts, rest),
        const_lengths=lengths._make(map(len, consts)),
        jaxprs=lengths._make(jaxprs),
    )
