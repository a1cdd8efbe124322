"""Runs the trace of a solver: a piece, then the answer to a request or a branch, and so on."""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
from jax.extend.core import Var

from cgjax.core.requests import Question
from cgjax.stepped.blocks import Block, Graph
from cgjax.stepped.legs import legs_from, sure_to_follow
from cgjax.stepped.liveness import Liveness
from cgjax.stepped.pieces import Context, Piece
from cgjax.stepped.placement import Placement
from cgjax.stepped.registers import Registers

# This takes the operands of a request, and gives its results.
Answer = Callable[..., Sequence[Any]]


class _Step(NamedTuple):
    """A leg that is ready to run.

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
        self._legs = legs_from(graph.blocks[0])
        self._sure_to_follow = sure_to_follow(self._legs)
        self._steps: dict[Block, _Step] = {}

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
        with ThreadPoolExecutor(thread_name_prefix="cgjax") as compilers:
            while True:
                needs, piece, last = self._steps.get(block) or self._first_step(block, compilers)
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

    def _first_step(self, block: Block, compilers: Executor) -> _Step:
        """The step for a leg that is reached for the first time.

        The legs that are sure to follow are prepared too. XLA then compiles some of them on other
        cores while Python lowers the next, and a rare leg still costs nothing until it is needed.
        """
        registers = self._context.registers
        for first in self._sure_to_follow[block]:
            if first not in self._steps:
                work, last = self._legs[first]
                piece = Piece(work, self._liveness.after_work[last], self._context)
                piece.compile_ahead(compilers)
                needs = {*registers.homes(self._liveness.at_start[first]), *registers.empty_files}
                self._steps.setdefault(first, _Step(list(needs), piece, last))
        return self._steps[block]
