"""Separates a jaxpr into its data and a `Program`, whose key says all that its results depend on.

Python code in a jaxpr, such as a custom derivative rule, cannot be compared. A program that may run
such code is *opaque*, and is compiled again at every call. So a program that is not understood
costs time, but never gives another program's answer.
"""

import enum
import functools
import hashlib
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import source_info_util
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, primitives

from cgjax.core.checks import is_traced
from cgjax.staging import cache, control_flow
from cgjax.xla import effort, matmuls

RULES = (primitives.custom_jvp_call_p, primitives.custom_vjp_call_p)
# The functions among the parameters of these primitives have no effect on any value.
INERT = (*RULES, primitives.remat_p, primitives.reduce_p)
CALLBACKS = ("pure_callback", "io_callback", "debug_callback")
# A jaxpr with more equations than this is taken to hold an unrolled loop.
UNROLLED = 500


class Derivatives(enum.Enum):
    """How often a program may be differentiated, which decides what its custom rules count for."""

    NONE = 0  # The rules are left out, and an attempt to differentiate raises an error.
    FIRST = 1  # Each rule is traced, and that trace is part of the key.
    ANY = 2  # A rule may call further rules without end, so the program is opaque.


class Usage(NamedTuple):
    """How a program will be used, and which kinds of data to take out of it."""

    derivatives: Derivatives
    arrays: bool = False
    numbers: bool = False
    callbacks: bool = False


# `jit` returns the same jaxpr for the same function, so most inner jaxprs are read only once.
_known: weakref.WeakKeyDictionary[Any, dict[Usage, Any]] = weakref.WeakKeyDictionary()


def separate(jaxpr: Any, usage: Usage) -> tuple["Program", list[Any]]:
    """A program and its data, such that `program(*data, *inputs)` does what the jaxpr does."""
    known = _known.setdefault(jaxpr, {})
    if usage not in known:
        data: list[Any] = []
        known[usage] = Program(jaxpr, usage, data), data
    return known[usage]


def digest(value: Any) -> Hashable:
    """A key that is equal for arrays of the same type and the same bits."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.dtype, digest(jax.random.key_data(value))
    array = np.asarray(value)
    bits = array.tobytes()
    return array.dtype, array.shape, bits if array.size == 1 else hashlib.blake2b(bits).digest()


class Program:
    """The equations of a jaxpr, without its data. Every value in it has a numbered slot.

    Attributes:
        key: Programs that are not opaque, and have equal keys, give equal results.
        has_rules: Whether there is a custom derivative rule anywhere in it.
        has_unknown_rules: Whether such a rule may be used, and the key does not describe it.
        has_callbacks: Whether there is a host callback anywhere in it.
        changed: Whether any data or rule has been taken out.
        is_unrolled: Whether it, or a program within it, has more than `UNROLLED` equations.
        work: About how many entries of arrays one call computes.
    """

    def __init__(self, closed: Any, usage: Usage, data: list[Any]) -> None:
        """Read the jaxpr, and append what is taken out of it to `data`."""
        jaxpr = getattr(closed, "jaxpr", closed)
        self.usage, self.opaque, self.changed = usage, False, False
        self.has_rules = self.has_unknown_rules = self.has_callbacks = False
        self.is_unrolled = shares_numbers = len(jaxpr.eqns) > UNROLLED
        self.work = effort.entries_computed(jaxpr)
        self.data_slots: list[int] = []
        self._constants: dict[int, Any] = {}
        self._entries: list[Hashable] = []  # The entry at index i describes slot i.
        self._steps: list[tuple[Callable[..., Any], tuple[int, ...], list[int], Any, Any]] = []

        consts = zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=False)
        slots = {v: self._value(value, v.aval, usage.arrays, data) for v, value in consts}
        inputs = [v for v in (*jaxpr.constvars, *jaxpr.invars) if v not in slots]
        self._inputs = [slots.setdefault(v, self._slot(("input", v.aval))) for v in inputs]

        # Equal numbers in an unrolled loop share a slot, so that XLA can merge the repeated work.
        # Elsewhere they do not, as the key would then depend on which of them happen to be equal.
        shared: dict[Hashable, int] = {}

        def slot_of(atom: Any, may_lift: bool = True) -> int:
            if not isinstance(atom, Literal):
                return slots[atom]
            lifted = usage.arrays if atom.aval.shape else usage.numbers and may_lift  # type: ignore[attr-defined]
            if atom.aval.shape or not (lifted and shares_numbers):  # type: ignore[attr-defined]
                return self._value(atom.val, atom.aval, lifted, data)
            if (number := (atom.aval, digest(atom.val))) not in shared:
                shared[number] = self._value(atom.val, atom.aval, lifted, data)
            return shared[number]

        for equation in jaxpr.eqns:
            # The 2 of `x ** 2.0` stays in the program, where the compiler makes a product of it.
            may_lift = not _is_square(equation)
            operands = tuple(slot_of(atom, may_lift) for atom in equation.invars)
            run, taken, key = self._read(equation)
            operands = (*(self._datum(value, None, data) for value in taken), *operands)
            self._slot((equation.primitive, key, operands, equation.ctx))
            results = [self._slot(None) for _ in equation.outvars]
            slots.update(zip(equation.outvars, results, strict=True))
            self._steps.append((run, operands, results, equation.ctx, equation.source_info))
        self._outputs = tuple(map(slot_of, jaxpr.outvars))
        self._read_rules([equation for equation in jaxpr.eqns if equation.primitive in RULES])
        self.key = (*self._entries, self._outputs)
        self._hash = hash(self.key)

    def __call__(self, *data_and_inputs: Any) -> list[Any]:
        given = zip((*self.data_slots, *self._inputs), data_and_inputs, strict=True)
        values = self._constants | dict(given)
        for run, operands, results, context, source in self._steps:
            # Errors and profiles then point at the user's own lines.
            names = source_info_util.current_name_stack() + source.name_stack
            with source_info_util.user_context(source.traceback, name_stack=names), context.manager:
                values.update(zip(results, run(*map(values.get, operands)), strict=True))
        return [values[slot] for slot in self._outputs]

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and not self.opaque and self.key == other.key

    @functools.cached_property
    def jitted(self) -> Callable[..., list[Any]]:
        """The program under `jit`, so that many calls of it are traced only once."""
        return jax.jit(lambda *data_and_inputs: self(*data_and_inputs))

    def _slot(self, description: Hashable) -> int:
        self._entries.append(description)
        return len(self._entries) - 1

    def _datum(self, value: Any, aval: Any, data: list[Any]) -> int:
        data.append(value)
        self.changed = True
        self.data_slots.append(self._slot(aval or "datum"))
        return self.data_slots[-1]

    def _value(self, value: Any, aval: Any, lifted: bool, data: list[Any]) -> int:
        """The slot of an array or a number, which is data if it is `lifted` and can be."""
        traced = is_traced(value)
        if lifted and not isinstance(value, jax.Ref) and (traced or _passes_jit(aval.dtype)):
            is_number = not (aval.shape or isinstance(value, jax.Array))
            return self._datum(
                np.asarray(value, aval.dtype)[()] if is_number else value, aval, data
            )
        self.opaque |= (unknown := traced or isinstance(value, jax.Ref))
        slot = self._slot((aval, None if unknown else digest(value)))
        self._constants[slot] = value
        return slot

    def _read(self, equation: Any) -> tuple[Callable[..., Any], list[Any], Hashable]:
        """A function that runs the equation, the data that it takes first, and its key."""
        primitive, params = equation.primitive, equation.params
        if not params:
            return functools.partial(_bind, primitive, params), [], None
        if primitive.name in CALLBACKS:
            self.has_callbacks = True
            self.opaque |= not self.usage.callbacks
            if self.usage.callbacks:
                relayed = {k: cache.relay if callable(v) else v for k, v in params.items()}
                others = self._describe([v for v in params.values() if not callable(v)], [])
                callbacks = list(filter(callable, params.values()))
                return functools.partial(_bind, primitive, relayed), callbacks, others

        bodies: list[Any] = []
        values = [v for v in params.values() if not (primitive in INERT and _is_code(v))]
        settings = self._describe(values, bodies)
        if not bodies:
            return functools.partial(_bind, primitive, params), [], settings
        drops_rule = primitive in RULES and self.usage.derivatives is Derivatives.NONE
        rerun = control_flow.call if drops_rule else control_flow.recognise(equation, bodies)
        usage = self.usage if rerun and self.usage.arrays else Usage(self.usage.derivatives)
        programs, data = zip(*(separate(body, usage) for body in bodies), strict=True)
        key = settings, *(self._include(program, primitive) for program in programs)
        if not (rerun and (drops_rule or any(program.changed for program in programs))):
            return functools.partial(_bind, primitive, params), [], key
        self.changed = True
        taken = [value for part in data for value in part]
        return functools.partial(control_flow.apply, rerun, programs), taken, key

    def _include(self, inner: "Program", primitive: Any) -> Hashable:
        """The key of an inner program, whose flags then hold for this one too."""
        self.has_rules |= inner.has_rules
        self.is_unrolled |= inner.is_unrolled
        self.has_callbacks |= inner.has_callbacks
        self.has_unknown_rules |= inner.has_unknown_rules
        if primitive is primitives.jit_p and inner.opaque:
            # JAX fixes a jitted function when it first traces it, so the same trace is the same
            # function. This bound method equals only those of the same object.
            return inner.__call__
        self.opaque |= inner.opaque
        return inner

    def _describe(self, value: Any, bodies: list[Any]) -> Hashable:
        """The key of a primitive's parameter. Any jaxprs in it are appended to `bodies`."""
        if value is None or isinstance(value, (int, str, np.dtype)):
            return value
        if isinstance(value, (Jaxpr, ClosedJaxpr)):
            bodies.append(value)
            return "jaxpr"
        if isinstance(value, (tuple, list)) and type(value).__hash__ in (None, tuple.__hash__):
            return tuple(self._describe(member, bodies) for member in value)
        if isinstance(value, dict):
            return self._describe(list(value.items()), bodies)
        if isinstance(value, (float, complex, np.ndarray, np.generic)):
            return digest(value)
        # Like JAX's own caches, the key trusts an object that says which others it equals.
        if _is_hashable(value) and not (_is_code(value) and type(value).__eq__ is object.__eq__):
            return value
        self.opaque = True
        return None

    def _read_rules(self, equations: list[Any]) -> None:
        self.has_rules |= bool(equations)
        if equations and self.usage.derivatives is not Derivatives.NONE:
            traced = (
                _trace_rules(equations) if self.usage.derivatives is Derivatives.FIRST else None
            )
            self._slot(traced)
            self.has_unknown_rules |= traced is None
            self.opaque |= traced is None


@matmuls.full_precision()
def _trace_rules(equations: list[Any]) -> Program | None:
    """What the equations' rules compute, if they are plain `custom_jvp` rules with no data."""
    # A rule that is told which tangents are zero may do something else for each case.
    if any(e.primitive is not RULES[0] or e.params.get("symbolic_zeros", True) for e in equations):
        return None

    def call_all(inputs: list[list[Any]]) -> list[Any]:
        return [_bind(e.primitive, e.params, *x) for e, x in zip(equations, inputs, strict=True)]

    types = [[v.aval for v in e.invars] for e in equations]
    try:
        traced = jax.make_jaxpr(lambda x, t: jax.jvp(call_all, (x,), (t,)))(types, types)
    except Exception:  # If the solve needs this derivative, it will report the error itself.
        return None
    program = None if traced.consts else separate(traced, Usage(Derivatives.NONE))[0]
    return None if program is None or program.opaque else program


def _bind(primitive: Any, params: dict[str, Any], *operands: Any) -> Sequence[Any]:
    results = primitive.bind(*operands, **primitive.get_bind_params(params))
    return results if primitive.multiple_results else [results]


def _is_square(equation: Any) -> bool:
    exponent = equation.invars[1] if equation.primitive is primitives.pow_p else None
    return isinstance(exponent, Literal) and np.array_equal(exponent.val, 2)


def _passes_jit(dtype: Any) -> bool:
    """Whether `jit` keeps this dtype. Outside `enable_x64`, it rounds 64 bits to 32."""
    return jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True) == dtype


def _is_code(value: Any) -> bool:
    is_function = callable(value) or hasattr(value, "call_wrapped")
    return is_function and not isinstance(value, (type, jax.sharding.Mesh))


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True
