"""Compiles the work between two stops of the stepped driver into one program, called a piece."""

import collections
import functools
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from typing import Any, NamedTuple

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var, jaxpr_as_fun

from cgjax.stepped.blocks import Move
from cgjax.stepped.placement import Placement
from cgjax.stepped.registers import Registers
from cgjax.xla import effort, one_kernel
from cgjax.xla.kernels.rounds import variables
from cgjax.xla.one_kernel.limits import LARGEST_ALONE
from cgjax.xla.one_kernel.primitive import as_kernel
from cgjax.xla.one_kernel.rewriting import rewritten


class Context(NamedTuple):
    """What all pieces of a program share.

    Attributes:
        borrowed: The variables whose arrays belong to the caller, and must not be overwritten.
        runs: About how often a piece runs in a typical solve.
    """

    registers: Registers
    placement: Placement
    borrowed: frozenset[Var]
    runs: int
    debug_info: Any


class Piece:
    """Does some work on the driver's arrays.

    A large array has one owner at a time. So it can be donated to the last piece that reads it, and
    a solve then needs about the memory that it needs under `jit`.
    """

    def __init__(self, work: Sequence[JaxprEqn | Move], live: set[Var], context: Context) -> None:
        """`live` holds the variables that are read after the work."""
        self._context, registers = context, context.registers
        self._equations, sources = _without_moves(work)
        assigned = {v: source for v, source in sources.items() if v in live and source is not v}
        made = {v: v for equation in self._equations for v in equation.outvars}
        assigned |= {v: v for v in made if v in live}
        kept = live.difference(assigned) | context.borrowed
        self._renamed = _renamed(assigned, set(made), kept, registers)
        self._results = {v: source for v, source in assigned.items() if v not in self._renamed}

        self._reads = [v for v in _read_by(self._equations, self._results) if v not in made]
        self._outputs = registers.homes(self._results)
        files = [v for v in self._outputs if v in registers.empty_files]
        inputs = registers.homes([*self._reads, *files])
        spare = [v for v in inputs if v not in kept and v not in self._renamed.values()]
        donors = _donors(spare, self._outputs)
        # JAX pairs donated arrays with results of the same type in order.
        self._inputs = [*donors.values(), *(v for v in inputs if v not in donors.values())]
        self._outputs = [*donors, *(v for v in self._outputs if v not in donors)]
        self._donated = len(donors)
        self._executable: Future[Any] | None = None

    def compile_ahead(self, compilers: Executor) -> None:
        """Start to compile, unless several devices leave the shardings of the inputs open."""
        if self._outputs and jax.device_count() == 1:
            sharding = self._context.placement.everywhere
            avals: list[Any] = [v.aval for v in self._inputs]
            types = [jax.ShapeDtypeStruct(v.shape, v.dtype, sharding=sharding) for v in avals]
            # JAX's settings belong to a thread, so the piece is traced and lowered in the caller's.
            self._executable = compilers.submit(self._jitted().lower(*types).compile)

    def run(self, arrays: dict[Var, Any]) -> None:
        """Do the work, and put its results among the arrays."""
        renamed = [(v, arrays[source]) for v, source in self._renamed.items()]
        if self._outputs:
            results = self._compiled(*map(arrays.__getitem__, self._inputs))
            arrays.update(zip(self._outputs, results, strict=True))
        arrays.update(renamed)

    @functools.cached_property
    def _compiled(self) -> Callable[..., Sequence[jax.Array]]:
        return self._jitted() if self._executable is None else self._executable.result()

    def _jitted(self) -> Any:
        registers, placement, _, runs, debug_info = self._context
        effects = frozenset().union(*(equation.effects for equation in self._equations))
        jaxpr = Jaxpr(
            [], self._reads, list(self._results.values()), self._equations, effects, debug_info
        )
        options = effort.compiler_options(runs * effort.largest_array(jaxpr))
        is_kernel = one_kernel.holds(jaxpr)
        closed = ClosedJaxpr(rewritten(jaxpr) if is_kernel else jaxpr, [])

        def work(*inputs: Any) -> list[Any]:
            arrays = dict(zip(self._inputs, inputs, strict=True))
            results = jaxpr_as_fun(closed)(*(registers.load(arrays, v) for v in self._reads))
            # A weak type would make the next piece compile a second time.
            values = {
                v: jax.numpy.asarray(value, v.aval.dtype)  # type: ignore[attr-defined]
                for v, value in zip(self._results, results, strict=True)
            }
            return list(map(registers.stored(arrays, values).get, self._outputs))

        def piece(*inputs: Any) -> Any:
            return as_kernel(work, inputs) if is_kernel else work(*inputs)

        return jax.jit(
            piece,
            out_shardings=[placement.sharding_of(v.aval) for v in self._outputs],
            donate_argnums=range(self._donated),
            compiler_options=options,
        )


def _without_moves(work: Sequence[JaxprEqn | Move]) -> tuple[list[JaxprEqn], dict[Var, Any]]:
    """The equations, made to read the sources of moves, and the last source of each target."""
    equations, sources = [], dict[Var, Any]()
    for step in work:
        operands = [sources.get(v, v) if isinstance(v, Var) else v for v in step.invars]
        if isinstance(step, Move):
            sources.update(zip(step.outvars, operands, strict=True))
        else:
            equations.append(step.replace(invars=operands))
    return equations, sources


def _read_by(equations: list[JaxprEqn], results: dict[Var, Any]) -> list[Var]:
    """The variables that are read. A fixed order lets JAX's persistent cache find the program."""
    read = [v for equation in equations for v in equation.invars]
    return list(dict.fromkeys(variables([*read, *results.values()])))


def _renamed(
    assigned: dict[Var, Any], made: set[Var], kept: set[Var], registers: Registers
) -> dict[Var, Var]:
    """The assignments that need no program, as Python can give an old array a new name."""
    renamed: dict[Var, Var] = {}
    for target, source in assigned.items():
        if not isinstance(source, Var) or source in made:
            continue
        is_shared = source in kept or source in renamed.values()
        is_packed = source in registers.places or target in registers.places
        if not (is_packed or (is_shared and _is_large(source))):
            renamed[target] = source
    return renamed


def _donors(spare: list[Var], outputs: list[Var]) -> dict[Var, Var]:
    """For some large outputs, an input to overwrite, which is their old value if it can be."""
    donors = {v: v for v in outputs if v in spare and _is_large(v)}
    unused: dict[Any, list[Var]] = collections.defaultdict(list)
    for variable in filter(_is_large, spare):
        unused[variable.aval] += [] if variable in donors else [variable]
    for variable in outputs:
        if variable not in donors and unused[variable.aval]:
            donors[variable] = unused[variable.aval].pop()
    return donors


def _is_large(variable: Any) -> bool:
    return variable.aval.size > LARGEST_ALONE
