"""Packs the small values that pieces hand to each other into one array for each dtype, its *file*.

A call of a compiled program costs a few microseconds for each array, and a solver's state has some
ninety, most of them scalars.
"""

import collections
import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Var

from cgjax.stepped.blocks import Graph
from cgjax.stepped.liveness import Liveness

# On one device, an array of up to this many entries is packed as the scalars are.
LARGEST_PACKED = 256


class Place(NamedTuple):
    """The entries of a file that hold one variable."""

    file: Var
    start: int
    end: int


class Registers:
    """The place of each packed variable, and the files before anything is stored in them."""

    def __init__(self, graph: Graph, liveness: Liveness) -> None:
        # The operands of a report, and the indices of branches, are read from the files.
        handed_on = set().union(*liveness.after_work.values()).difference(graph.outputs)
        for request in (block.request for block in graph.blocks):
            handed_on.difference_update(() if request is None else request.invars)
        # In the order of their assignments, the variables of one piece mostly lie side by side.
        assigned = (v for block in graph.blocks for step in block.work for v in step.outvars)
        by_dtype: dict[Any, list[Any]] = collections.defaultdict(list)
        for variable in dict.fromkeys(assigned):
            if variable in handed_on and _is_small(variable.aval):
                by_dtype[variable.aval.dtype].append(variable)  # type: ignore[attr-defined]
        self.places: dict[Var, Place] = {}
        self.empty_files: dict[Var, np.ndarray] = {}
        for dtype, members in by_dtype.items():
            ends = [0, *itertools.accumulate(member.aval.size for member in members)]
            file = Var(jax.core.ShapedArray((ends[-1],), dtype))
            self.empty_files[file] = np.zeros(ends[-1], dtype)
            places = (Place(file, *pair) for pair in itertools.pairwise(ends))
            self.places.update(zip(members, places, strict=True))

    def homes(self, variables: Iterable[Var]) -> list[Var]:
        """The variables in which these are kept, each once."""
        homes = (self.places[v].file if v in self.places else v for v in variables)
        return list(dict.fromkeys(homes))

    def read(self, arrays: dict[Var, Any], scalar: Var) -> Any:
        """The value of a scalar as a Python number, from the arrays of the homes."""
        file, start, _ = self.places.get(scalar) or (scalar, 0, 1)
        return np.asarray(arrays[file]).item(start)

    def load(self, arrays: dict[Var, Any], variable: Any) -> Any:
        """The value of a variable within a piece, from the arrays of the homes."""
        if variable not in self.places:
            return arrays[variable]
        file, start, end = self.places[variable]
        return jax.lax.reshape(jax.lax.slice(arrays[file], (start,), (end,)), variable.aval.shape)

    def stored(self, arrays: dict[Var, Any], values: dict[Var, Any]) -> dict[Var, Any]:
        """The new arrays of the homes of these values."""
        changes: dict[Var, dict[int, Any]] = collections.defaultdict(dict)
        for variable in filter(self.places.__contains__, values):
            file, start, end = self.places[variable]
            changes[file][start] = jax.lax.reshape(values[variable], (end - start,))
        files = {file: _with_entries(arrays[file], entries) for file, entries in changes.items()}
        return {v: value for v, value in values.items() if v not in self.places} | files


def _is_small(kind: Any) -> bool:
    largest = LARGEST_PACKED if jax.device_count() == 1 else 1
    return isinstance(kind.dtype, np.dtype) and 0 < kind.size <= largest


def _with_entries(file: jax.Array, entries: dict[int, jax.Array]) -> jax.Array:
    """The file with each of these arrays written at its index."""
    parts, end = [], 0
    for start in [*sorted(entries), len(file)]:
        if start > end:
            parts.append(jax.lax.slice(file, (end,), (start,)))
        if start in entries:
            parts.append(entries[start])
            end = start + len(entries[start])
    return jax.lax.concatenate(parts, 0)
