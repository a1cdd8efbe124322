"""Cuts a jaxpr into blocks: runs of equations that end with a request or with a jump.

Only the calls, loops and conditionals that hold a request are opened. Any other stays one equation.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Literal, Var, jaxpr_as_fun, jaxprs_in_params, primitives

from cgjax.core.requests import REPORT, REQUEST


class Move(NamedTuple):
    """Assigns to all of `outvars` at once. They are a loop's carry or a conditional's results."""

    invars: list[Any]
    outvars: list[Var]


@dataclasses.dataclass(eq=False)
class Block:
    """Work that runs from start to end, and what follows it.

    Attributes:
        work: Equations and moves, none of which holds a request.
        request: The request that follows the work, if there is one.
        report: The numbers that show the progress of the solve after the work, if there are any.
        index: The variable that chooses among the successors, if there are several.
        successors: The blocks that may come next. The last block of a program has none.
    """

    work: list[JaxprEqn | Move] = dataclasses.field(default_factory=list)
    request: JaxprEqn | None = None
    report: list[Var] = dataclasses.field(default_factory=list)
    index: Var | None = None
    successors: list["Block"] = dataclasses.field(default_factory=list)


class Graph:
    """The blocks of a jaxpr, of which the first is its entry. All their variables are new."""

    def __init__(self, closed: Any) -> None:
        self.blocks, self.constants = [Block()], dict[Var, Any]()
        self._present = self.blocks[0]
        self.inputs = _variables_like(closed.jaxpr.invars)
        self.outputs = list(map(self._as_variable, self._read(closed, self.inputs)))

    def _read(self, closed: Any, operands: Sequence[Any]) -> list[Any]:
        """Add a call of the jaxpr to the present block, and return its results."""
        jaxpr = closed.jaxpr
        constants = _variables_like(jaxpr.constvars)
        self.constants.update(zip(constants, closed.consts, strict=True))
        names = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *operands], strict=True))

        def renamed(atoms: Sequence[Any]) -> list[Any]:
            return [atom if isinstance(atom, Literal) else names[atom] for atom in atoms]

        for equation in jaxpr.eqns:
            results = self._add(equation, renamed(equation.invars))
            names.update(zip(equation.outvars, results, strict=True))
        return renamed(jaxpr.outvars)

    def _add(self, equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        primitive, params = equation.primitive, equation.params
        results = _variables_like(equation.outvars)
        if primitive is REPORT:
            self._present.report = list(map(self._as_variable, operands[1:]))
            return operands[:1]
        if primitive is REQUEST:
            operands = list(map(self._as_variable, operands))
            self._present.request = equation.replace(invars=operands, outvars=results)
            (self._present,) = self._successors(1)
        elif not _holds_request(equation):
            self._present.work.append(equation.replace(invars=operands, outvars=results))
        elif primitive is primitives.while_p:
            self._add_loop(params, operands, results)
        elif primitive is primitives.cond_p:
            self._add_conditional(params["branches"], operands, results)
        elif primitive is primitives.scan_p:
            return self._read(_scan_as_loop(equation), operands)
        else:
            (called,) = (value for value in params.values() if hasattr(value, "eqns"))
            return self._read(called, operands)
        return results

    def _add_loop(self, params: dict[str, Any], operands: list[Any], carry: list[Var]) -> None:
        test_end, step_end = params["cond_nconsts"], len(operands) - len(carry)
        self._present.work.append(Move(operands[step_end:], carry))
        (test,) = (self._present,) = self._successors(1)
        (goes_on,) = self._read(params["cond_jaxpr"], [*operands[:test_end], *carry])
        self._present.index = self._as_variable(goes_on)
        after, self._present = self._successors(2)
        results = self._read(params["body_jaxpr"], [*operands[test_end:step_end], *carry])
        self._present.work.append(Move(results, carry))
        self._present.successors.append(test)
        self._present = after

    def _add_conditional(self, branches: Any, operands: list[Any], results: list[Var]) -> None:
        before, after = self._present, Block()
        before.index = self._as_variable(operands[0])
        idle = next((branch for branch in branches if not branch.eqns), None)
        for branch, first in zip(branches, self._successors(len(branches)), strict=True):
            self._present = first
            for source, result in zip(self._read(branch, operands[1:]), results, strict=True):
                # A branch that computes nothing then needs no program to move its scalars.
                is_early = branch is idle and not getattr(result.aval, "shape", ())
                (before if is_early else self._present).work.append(Move([source], [result]))
            self._present.successors.append(after)
        self.blocks.append(after)
        self._present = after

    def _successors(self, count: int) -> list[Block]:
        self._present.successors = [Block() for _ in range(count)]
        self.blocks += self._present.successors
        return self._present.successors

    def _as_variable(self, atom: Any) -> Var:
        if not isinstance(atom, Literal):
            return atom
        kind: Any = atom.aval
        variable = Var(kind)
        self.constants[variable] = jax.numpy.asarray(atom.val, kind.dtype)
        return variable


def _variables_like(atoms: Sequence[Any]) -> list[Var]:
    return [Var(atom.aval) for atom in atoms]


def _holds_request(equation: JaxprEqn) -> bool:
    inner = (e for jaxpr in jaxprs_in_params(equation.params) for e in jaxpr.eqns)
    return equation.primitive is REQUEST or any(map(_holds_request, inner))


def _scan_as_loop(equation: JaxprEqn) -> Any:
    """The jaxpr of a `while_loop` that does what a forward `scan` does."""
    body, length = equation.params["jaxpr"], equation.params["length"]
    assert not equation.params["reverse"]
    types: list[Any] = [atom.aval for atom in equation.invars]
    results: list[Any] = [atom.aval for atom in equation.outvars]
    # What is scanned over, or stacked, has one axis more outside the body than inside it.
    whole = sum(v.ndim == inner.ndim for v, inner in zip(types, body.in_avals, strict=True))
    carried = sum(v.ndim == inner.ndim for v, inner in zip(results, body.out_avals, strict=True))

    def step(operands: Sequence[Any], state: Any) -> Any:
        index, carry, stacks = state
        rows = [jax.lax.dynamic_index_in_dim(v, index, keepdims=False) for v in operands[whole:]]
        found = jaxpr_as_fun(body)(*operands[: whole - carried], *carry, *rows)
        pairs = zip(stacks, found[carried:], strict=True)
        stacks = [jax.lax.dynamic_update_index_in_dim(*pair, index, 0) for pair in pairs]
        return index + 1, list(found[:carried]), stacks

    def loop(*operands: Any) -> list[Any]:
        stacks = [jnp.zeros(kind.shape, kind.dtype) for kind in results[carried:]]
        first = jnp.int32(0), list(operands[whole - carried : whole]), stacks
        last = jax.lax.while_loop(lambda s: s[0] < length, functools.partial(step, operands), first)
        return [*last[1], *last[2]]

    return jax.make_jaxpr(loop)(*types)
