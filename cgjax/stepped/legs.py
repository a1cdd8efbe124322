"""Joins blocks into legs, each of which is one piece, and finds those that are sure to follow."""

from typing import NamedTuple

from jax.extend.core import JaxprEqn

from cgjax.stepped.blocks import Block, Move

# A block of up to this many equations is compiled into each piece that jumps to it. The test of a
# loop thus joins its body, and a pass takes one call.
SHORT_BLOCK = 24


class Leg(NamedTuple):
    """The work from the start of a block to the next stop, which is the end of `last`."""

    work: list[JaxprEqn | Move]
    last: Block


def legs_from(entry: Block) -> dict[Block, Leg]:
    """The legs of a program, by their first blocks."""
    legs, waiting = dict[Block, Leg](), [entry]
    while waiting:
        if (first := waiting.pop()) not in legs:
            legs[first] = _leg_from(first)
            waiting += legs[first].last.successors
    return legs


def sure_to_follow(legs: dict[Block, Leg]) -> dict[Block, list[Block]]:
    """For each leg, itself and those that every way from it to the end passes through, in order.

    These are its post-dominators.
    """
    following = {first: set(legs) for first in legs}
    has_changed = True
    while has_changed:
        has_changed = False
        for first, leg in reversed(legs.items()):
            ways = [following[successor] for successor in leg.last.successors]
            found = {first} | set.intersection(*ways or [set()])
            has_changed |= found != following[first]
            following[first] = found
    # The earlier a leg comes, the more others follow it.
    return {
        first: sorted(found, key=lambda other: -len(following[other]))
        for first, found in following.items()
    }


def _leg_from(first: Block) -> Leg:
    work, last = list(first.work), first
    while len(last.successors) == 1 and last.request is None and _is_short(last.successors[0]):
        last = last.successors[0]
        work += last.work
    return Leg(work, last)


def _is_short(block: Block) -> bool:
    return sum(not isinstance(step, Move) for step in block.work) <= SHORT_BLOCK
