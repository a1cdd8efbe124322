"""Runs the trace of a solver: a piece, then the answer to a request or a branch, and so on."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import Var

from cgjax.core.requests import Question
from cgjax.stepped.blocks import Block, Graph, Move
from cgjax.stepped.liveness import Liveness
from cgjax.stepped.pieces import Context, Piece
from cgjax.stepped.placement import Placement
from cgjax.stepped.registers import Registers

# A block of up to this many equations is compiled into each piece that jumps to it. The test of a
# loop thus joins its body, and a pass takes one call.
SHORT_BLOCK = 24

# This takes the operands of a request, and gives its results.
Answer = Callable[..., Sequence[Any]]


class _Leg(NamedTuple):
    """The way from the start of a block to the next stop, which is the end of `last`.

    Attributes:
        needs: The variables whose arrays are of use from the start of the leg on.
    """

    needs: list[Var]
    piece: Piece
    last: Block


class Routine:
    """A jaxpr with requests, ready to run from Python on arrays with this placement."""

    def __init__(self, closed: Any, placement: Placement, runs: int) -> None:
        """`runs` is about how often a piece runs in a typical solve."""
        self._graph = graph = Graph(closed)
        self._liveness = Liveness(graph)
        registers = Registers(graph, self._liveness)
        borrowed = frozenset([*graph.inputs, *graph.constants])
        debug_info = closed.jaxpr.debug_info.with_unknown_names()
        self._context = Context(registers, placement, borrowed, runs, debug_info)
        first = graph.constants | registers.empty_files
        self._first_arrays = dict(zip(first, placement.put(list(first.values())), strict=True))
        self._legs: dict[Block, _Leg] = {}

    def run(
        self,
        inputs: list[Any],
        answer_to: Callable[[Question], Answer],
        report: Callable[..., None] | None,
    ) -> list[jax.Array]:
        """The results of the jaxpr.

        `answer_to` is called once for each question that comes up. `report`, if there is one, is
        given the numbers that the solver reports.
        """
        graph, read = self._graph, self._context.registers.read
        given = zip(graph.inputs, self._context.placement.put(inputs), strict=True)
        arrays, block = self._first_arrays | dict(given), graph.blocks[0]
        answer_to = functools.cache(answer_to)
        answer_in = functools.cache(lambda block: answer_to(block.request.params["question"]))
        while True:
            needs, piece, last = self._legs.get(block) or self._new_leg(block)
            arrays = {variable: arrays[variable] for variable in needs}
            piece.run(arrays)
            if last.report and report is not None:
                report(*(read(arrays, variable) for variable in last.report))
            if (request := last.request) is not None:
                results = answer_in(last)(*map(arrays.__getitem__, request.invars))  # type: ignore[arg-type]
                arrays.update(zip(request.outvars, results, strict=True))
                del results
            if not last.successors:
                return [arrays[variable] for variable in graph.outputs]
            block = last.successors[0 if last.index is None else read(arrays, last.index)]

    def _new_leg(self, first: Block) -> _Leg:
        work, last = list(first.work), first
        while len(last.successors) == 1 and last.request is None and _is_short(last.successors[0]):
            last = last.successors[0]
            work += last.work
        needs = self._context.registers.homes(self._liveness.at_start[first])
        piece = Piece(work, self._liveness.after_work[last], self._context)
        leg = _Leg(list({*needs, *self._context.registers.empty_files}), piece, last)
        return self._legs.setdefault(first, leg)


def _is_short(block: Block) -> bool:
    return sum(not isinstance(step, Move) for step in block.work) <= SHORT_BLOCK
