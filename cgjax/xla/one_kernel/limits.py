"""Which programs suit one kernel: those made of small operations that XLA can compile into it."""

import math
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params

from cgjax.xla.one_kernel import rewriting

# A solve suits one kernel only if no operation touches more entries than this. A larger one gains
# more from XLA's threads and libraries than it loses to being dispatched.
LARGEST_ALONE = 2**15
# The limit is lower for a batch, where `vmap` shares the dispatch among all solves, and turns their
# products with shared data into one product of matrices.
LARGEST_IN_BATCH = 2**12

# Only these primitives are known to compile inside a kernel. One that does not, such as a sort, an
# FFT or a call of LAPACK, would stop the compilation with an error, so any other keeps a solve out.
ARITHMETIC = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp complex conj
    convert_element_type cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt imag
    integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg nextafter not or pow
    one_minus_square real reduce_precision rem round rsqrt select_n sign sin sinh sqrt square sub
    tan tanh xor bitcast_convert_type shift_left shift_right_arithmetic shift_right_logical
"""
ARRANGING = """
    broadcast_in_dim concatenate copy dynamic_slice dynamic_update_slice empty2 gather iota pad
    reshape rev slice split squeeze stack tile transpose unstack optimization_barrier stop_gradient
"""
REDUCING = """
    argmax argmin cumlogsumexp cummax cummin cumprod cumsum reduce reduce_and reduce_max reduce_min
    reduce_or reduce_prod reduce_sum
"""
CALLING = """
    closed_call cond custom_jvp_call custom_vjp_call custom_vmap_call jit remat2 scan while
"""
PRIMITIVES = frozenset((ARITHMETIC + ARRANGING + REDUCING + CALLING + "dot_general").split())


def compiles_for_one_cpu() -> bool:
    """Whether JAX has one device, which is a CPU, and will compile for it without a mesh."""
    one_cpu = jax.default_backend() == "cpu" and jax.device_count() == 1
    return (
        one_cpu
        and jax.sharding.get_abstract_mesh().empty
        and not jax.config.values["jax_disable_jit"]
    )


def may_suit(types: Iterable[Any]) -> bool:
    """A test that needs no trace: the arrays are small, and are sure to be on one CPU device."""

    def is_small(kind: Any) -> bool:
        # `jax.export` may give an array a symbolic size.
        return (
            isinstance(kind.size, int) and kind.size <= LARGEST_ALONE and kind.sharding.mesh.empty
        )

    return compiles_for_one_cpu() and all(map(is_small, types))


def largest_operation(jaxpr: Jaxpr) -> float:
    """The most work in any one operation, or inf if one cannot be part of a kernel."""
    largest = 0.0
    for equation in jaxpr.eqns:
        inner = map(largest_operation, jaxprs_in_params(equation.params))
        largest = max(largest, _work(equation), *inner)
    return largest


def _work(equation: JaxprEqn) -> float:
    """The entries of the largest array that the equation touches, or the products that it sums."""
    types: list[Any] = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    name = equation.primitive.name
    if not all(map(_is_plain, types)):
        return math.inf
    is_long_reduction = name in REDUCING.split() and types[0].size >= rewriting.LONG_REDUCTION
    if (name not in PRIMITIVES or is_long_reduction) and not rewriting.replacement(equation):
        return math.inf
    if name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        return types[-1].size * math.prod(types[0].shape[axis] for axis in summed)
    return max((kind.size for kind in types), default=0)


def _is_plain(kind: Any) -> bool:
    """Whether the type is that of an array of ordinary numbers, with no float below 32 bits."""
    dtype = getattr(kind, "dtype", None)
    if not isinstance(kind, jax.core.ShapedArray) or not isinstance(dtype, np.dtype):
        return False
    return dtype.kind in "biuc" or (dtype.kind == "f" and dtype.itemsize >= 4)
