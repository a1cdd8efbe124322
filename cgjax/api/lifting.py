"""Separates a jaxpr into a `Program` and its data: arrays, numbers and host callbacks.

The data become arguments of the compiled solve, so new data of the same types compile nothing.
"""

import functools
import hashlib
import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.extend.random
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from cgjax.api import control_flow, relay, rules
from cgjax.api.control_flow import Construct
from cgjax.api.program import Fixed, Operand, Program, Step, bind

_GENERATOR = type(jax.extend.random.threefry_prng_impl)
# Functions among parameters that change no value: what `jax.checkpoint` stores, and the source
# of the jaxpr in `lax.reduce`.
_INERT = ("policy", "computation")


class Lift(NamedTuple):
    """What to take out of a jaxpr. Rules are dropped, so they may go only if none will be used."""

    arrays: bool = False
    numbers: bool = False
    callbacks: bool = False
    derivative_rules: bool = False
    batching_rules: bool = False


# `jit` gives the same jaxpr for the same function, so most inner ones are read only once.
_known: weakref.WeakKeyDictionary[Any, dict[Lift, Any]] = weakref.WeakKeyDictionary()


def separate(jaxpr: Any, lift: Lift) -> tuple[Program, list[Any]]:
    """The program and the data that together do what the jaxpr does."""
    known = _known.setdefault(jaxpr, {})
    if lift not in known:
        known[lift] = _Reader(lift).read(jaxpr)
    return known[lift]


def digest(value: Any) -> Hashable:
    """Equal for arrays of the same type and the same bits."""
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return value.dtype, digest(jax.random.key_data(value))
    array = np.asarray(value)
    bits = array.tobytes()
    return array.dtype, array.shape, bits if array.size == 1 else hashlib.blake2b(bits).digest()


class _Reader:
    """One pass over one jaxpr."""

    def __init__(self, lift: Lift) -> None:
        self.lift = lift
        self.places: dict[Any, Operand] = {}
        self.data: list[Any] = []
        self.key: list[Hashable] = []
        self.rewritten = self.has_rules = self.opaque = False

    def read(self, closed: Any) -> tuple[Program, list[Any]]:
        jaxpr, steps = getattr(closed, "jaxpr", closed), []
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=False):
            self.places[variable] = self.array(value, variable.aval)
        inputs = [v for v in (*jaxpr.constvars, *jaxpr.invars) if v not in self.places]
        self.places.update(zip(inputs, range(len(inputs)), strict=True))
        self.key += [variable.aval for variable in inputs]
        count = len(inputs)
        for equation in jaxpr.eqns:
            steps.append(self.step(equation))
            for variable in equation.outvars:
                self.places[variable] = count
                count += 1
        outputs = tuple(map(self.operand, jaxpr.outvars))
        program = Program(
            tuple(steps),
            outputs,
            key=(*self.key, outputs),
            data_size=len(self.data),
            rewritten=self.rewritten or bool(self.data),
            has_rules=self.has_rules,
            opaque=self.opaque or self.has_rules,
        )
        return program, self.data

    def step(self, equation: Any) -> Step:
        primitive, params = equation.primitive, equation.params
        operands = tuple(map(self.operand, equation.invars))
        if primitive.name == "pow":
            operands = self.keep_square(equation.invars[1], operands)
        run: Any = bind
        settings: tuple[Any, ...] = primitive, params
        if not params:
            key: Hashable = None
        elif (nested := self.nested(equation)) is not None:
            construct, bodies, data = nested
            run, settings = control_flow.apply, (construct.run, bodies, construct.settings)
            key, operands = settings, (*map(self.datum, data), *operands)
            self.rewritten = True
        elif primitive.name in rules.DERIVATIVE_RULES + rules.BATCHING_RULES:
            key = self.rule(equation)
        elif self.lift.callbacks and primitive.name in relay.PRIMITIVES:
            operands = self.datum(params["callback"]), *operands
            settings = primitive, {**params, "callback": relay.forward}
            key = self.describe({**params, "callback": None})
        else:
            key = self.describe(params)
        self.key.append((primitive, key, operands, equation.ctx))
        return Step(run, settings, operands, equation.ctx, equation.source_info)

    def operand(self, atom: Any) -> Operand:
        if not isinstance(atom, Literal):
            return self.places[atom]
        value = atom.val
        kind: Any = atom.aval
        if kind.shape or isinstance(value, jax.Array):
            return self.array(value, kind)
        if self.lift.numbers and _is_number(kind.dtype):
            self.key.append(kind.dtype)
            return self.datum(np.asarray(value, kind.dtype)[()])
        return Fixed((kind, digest(value)), value)

    def keep_square(self, exponent: Any, operands: tuple[Operand, ...]) -> tuple[Operand, ...]:
        """Leave the 2 of `x ** 2.0` in the program, where the compiler makes a product of it."""
        if isinstance(exponent, Literal) and isinstance(exponent.val, float) and exponent.val == 2:
            return operands[0], Fixed((exponent.aval, 2), exponent.val)
        return operands

    def array(self, value: Any, kind: Any) -> Operand:
        if isinstance(value, jax.Ref) or (
            not self.lift.arrays and isinstance(value, jax.core.Tracer)
        ):
            self.opaque = True
            return Fixed(None, value)
        if not self.lift.arrays:
            return Fixed((kind, digest(value)), value)
        self.key.append(kind)
        return self.datum(value)

    def datum(self, value: Any) -> Operand:
        self.data.append(value)
        return -len(self.data)

    def nested(self, equation: Any) -> tuple[Construct, tuple[Program, ...], list[Any]] | None:
        """The parts of a call, loop or branch, if something is to be taken out of it."""
        if not self.lift.arrays:
            return None
        dropped = self.drops_rule(equation)
        if dropped:
            construct = Construct(control_flow.call, [rules.body(equation)])
        elif (found := control_flow.recognise(equation)) is not None:
            construct = found
        else:
            return None
        lift = self.lift
        if equation.primitive.name == "jit" and rules.is_from_jax(construct.bodies[0]):
            lift = lift._replace(numbers=False)  # they never change, and the compiler can use them
        bodies, data = zip(*(separate(body, lift) for body in construct.bodies), strict=True)
        if not (dropped or any(body.rewritten for body in bodies)):
            return None
        return construct, tuple(map(self.include, bodies)), [v for part in data for v in part]

    def drops_rule(self, equation: Any) -> bool:
        name = equation.primitive.name
        return (self.lift.derivative_rules and name in rules.DERIVATIVE_RULES) or (
            self.lift.batching_rules and name in rules.BATCHING_RULES
        )

    def rule(self, equation: Any) -> Hashable:
        origin = rules.builtin_origin(equation)
        self.has_rules |= origin is None and not self.drops_rule(equation)
        return origin, self.describe(rules.body(equation))

    def include(self, program: Program) -> Program:
        self.has_rules |= program.has_rules
        self.opaque |= program.opaque
        return program

    def describe(self, value: Any) -> Hashable:
        """A key for a parameter of a primitive."""
        if value is None or isinstance(value, (int, str, np.dtype)):
            return value
        if isinstance(value, _GENERATOR):  # its functions are fixed when it is defined
            return value
        if isinstance(value, (tuple, list)):
            return tuple(map(self.describe, value))
        if isinstance(value, dict):
            return tuple((k, self.describe(v)) for k, v in value.items() if k not in _INERT)
        if isinstance(value, (Jaxpr, ClosedJaxpr)):
            whole = self.lift._replace(arrays=False, numbers=False, callbacks=False)
            return self.include(separate(value, whole)[0])
        if isinstance(value, (float, complex, np.ndarray, np.generic)):
            return digest(value)
        if rules.is_builtin_primitive(value):
            return type(value).__qualname__, self.describe(value.params)
        is_code = callable(value) or hasattr(value, "call_wrapped")
        if (is_code and not isinstance(value, (type, jax.sharding.Mesh))) or not _hashes(value):
            self.opaque = True
            return None
        return value


@functools.cache
def _is_number(dtype: Any) -> bool:
    return jax.dtypes.issubdtype(dtype, np.number)


def _hashes(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True
