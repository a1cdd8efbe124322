"""The workaround "few kernels": a function is rearranged so that XLA makes few kernels of it.

Compile time, and run time on a GPU, follow the number of kernels. XLA makes one for each scalar
that is kept and up to three for each sum, with a copy of shared logic in every one. But it makes a
single kernel of a reduction with several operands. So the function's operations are sorted into
rounds (`rounds.py`), each operation as early as its inputs allow. A round runs:

1. the operations on arrays, as they are;
2. all sums and maxima over arrays of one shape, as one reduction (`reductions.py`);
3. all scalar logic, as one reduction over duplicates of the scalars (`scalars.py`).

In this sketch, `reduce` is `lax.reduce` with one operation for each operand:

    before:  total, top = jnp.sum(v * v), jnp.max(v)    # two kernels or more
             return total + top, total < top            # two kernels
    after:   total, top = reduce([v * v, v], [add, max])              # one kernel
             total, top = [total, total], [top, top]
             return reduce([total + top, total < top], [max, max])    # one kernel

The results are those of the function, up to the order of terms in sums. Start reading at
`with_few_kernels`, below.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun
from jax.lax import platform_dependent

from cgjax.xla import switches
from cgjax.xla.kernels import reductions, scalars
from cgjax.xla.kernels.rounds import Kind, look_up, schedule, variables

T = TypeVar("T")

# After JAX 0.10, a CPU takes far longer to compile the joined scalar logic, and runs it no faster.
CPU_JOINS_SCALARS = jax.__version_info__ < (0, 11)


def with_few_kernels(function: Callable[..., T], *args: Any) -> T:
    """`function(*args)`, for pytrees of arrays.

    Pass as arguments whatever changes from pass to pass. Scalar logic that depends only on what the
    function closes over is taken to be constant, and is left as it is.
    """
    if not _applies():
        return function(*args)
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    jaxpr, inputs = closed.jaxpr, [*closed.consts, *jax.tree.leaves(args)]
    values: dict[Any, Any] = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))
    groups, dependent = schedule(jaxpr)
    reads, outputs = [group.inputs() for group in groups], variables(jaxpr.outvars)
    read = set().union(*reads)
    isolated, common = scalars.isolate_arguments({v: values[v] for v in jaxpr.invars if v in read})
    values |= isolated
    for index, (kind, equations) in enumerate(groups):
        read_later = set(outputs).union(*reads[index + 1 :])
        wanted = [v for equation in equations for v in equation.outvars if v in read_later]
        info = jaxpr.debug_info.with_unknown_names()
        part = Jaxpr([], reads[index], wanted, equations, jaxpr.effects, info)
        unchanged = functools.partial(
            jaxpr_as_fun(ClosedJaxpr(part, [])), *look_up(part.invars, values)
        )
        if kind == Kind.ARRAYS:
            values |= zip(wanted, unchanged(), strict=True)
        elif kind == Kind.REDUCTIONS:
            values |= reductions.run_jointly(equations, values)
        else:
            duplicated = [v for v in reads[index] if v in dependent]
            arguments = equations, values, duplicated, wanted, common
            joined = functools.partial(scalars.run_as_one_kernel, *arguments)
            results = (
                joined() if CPU_JOINS_SCALARS else platform_dependent(cpu=unchanged, default=joined)
            )
            values |= zip(wanted, results, strict=True)
    return jax.tree.unflatten(jax.tree.structure(shapes), look_up(jaxpr.outvars, values))


def handed_on(state: T) -> T:
    """The state as it is, for the idle branch of a conditional.

    A GPU would copy each of its scalars with a launch of its own. This way all of them take two.
    """
    if not _applies():
        return state
    leaves, treedef = jax.tree.flatten(state)
    copies = platform_dependent(leaves, cpu=list, default=scalars.copied_together)
    return jax.tree.unflatten(treedef, copies)


def _applies() -> bool:
    # Under a mesh, the arrays made here would not have the types of the function's sharded ones.
    return switches.is_on("few kernels") and jax.sharding.get_abstract_mesh().empty
