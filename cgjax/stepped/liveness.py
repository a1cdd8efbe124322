"""Which variables are *live* between blocks, that is, may yet be read before they are assigned."""

from typing import Any

from jax.extend.core import Var

from cgjax.stepped.blocks import Block, Graph, Move
from cgjax.xla.kernels.rounds import variables


class Liveness:
    """The live variables at the start of each block, and after its work.

    Finding them also removes the work and the requests whose results nothing reads.
    """

    def __init__(self, graph: Graph) -> None:
        self._outputs = set(graph.outputs)
        self.at_start: dict[Block, set[Var]] = {block: set() for block in graph.blocks}
        self.after_work: dict[Block, set[Var]] = {}
        # A loop hands its variables back to its start, so the sets grow until none changes.
        has_changed = True
        while has_changed:
            has_changed = False
            for block in reversed(graph.blocks):
                has_changed |= self._update(block)
        for block in graph.blocks:
            block.work = _needed(block.work, set(self.after_work[block]))
            block.request = block.request if self._needs_request(block) else None

    def _at_end(self, block: Block) -> set[Var]:
        following = [self.at_start[successor] for successor in block.successors]
        return set().union(*following or [self._outputs])

    def _needs_request(self, block: Block) -> bool:
        request = block.request
        return request is not None and not self._at_end(block).isdisjoint(request.outvars)

    def _update(self, block: Block) -> bool:
        """Find the block's sets from those of its successors, and say whether they have changed."""
        live = self._at_end(block)
        if block.index is not None:
            live.add(block.index)
        if block.request is not None and self._needs_request(block):
            live.difference_update(block.request.outvars)
            live.update(variables(block.request.invars))
        live.update(block.report)
        if self.after_work.get(block) == live:
            return False
        self.after_work[block] = set(live)
        _needed(block.work, live)
        self.at_start[block] = live
        return True


def _needed(work: list[Any], live: set[Var]) -> list[Any]:
    """The work that the `live` variables need. The set becomes that of the start of the work."""
    needed = []
    for step in reversed(work):
        if isinstance(step, Move):
            pairs = [pair for pair in zip(*step, strict=True) if pair[1] in live]
            step = Move([source for source, _ in pairs], [target for _, target in pairs])
        if not live.isdisjoint(step.outvars) or getattr(step, "effects", None):
            needed.append(step)
            live.difference_update(step.outvars)
            live.update(variables(step.invars))
    return needed[::-1]
