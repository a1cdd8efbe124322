"""Reads `fun` and the user's other functions: how each is called, and what it must return."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from cgjax.arguments.carry import Carry
from cgjax.arguments.constraints import Statement, trace_constraints
from cgjax.arguments.numpy_functions import NumPyFunctions, value_type
from cgjax.core import manual_axes
from cgjax.core.checks import is_traced
from cgjax.core.constraints import Constraints
from cgjax.core.integers import as_exact_array
from cgjax.core.layout import Layout, as_floats
from cgjax.core.manifold import Product
from cgjax.core.objective import Evaluation, Objective, Residual, conjugate
from cgjax.core.space import Space
from cgjax.core.trees import Skeleton, is_array_or_number, is_numeric, split, with_scalars_joined
from cgjax.core.vectors import PyTree, Scalar, Vector
from cgjax.fitting import padding
from cgjax.fitting.cost import Cost
from cgjax.staging import args
from cgjax.staging.args import Arguments
from cgjax.staging.callbacks import OnHost
from cgjax.staging.errors import differentiating, explained
from cgjax.staging.program import separate
from cgjax.staging.running import PLAIN
from cgjax.staging.traced import Traced

T = TypeVar("T")


@dataclasses.dataclass
class Functions:
    """The user's functions, which it traces as they are now into functions of vectors.

    Tracing fills in `aux` and `aux_types`, which describe the pair (aux, carry) that `fun` returns,
    `rows`, which has the shapes of what each constraint returns, and the `unpadded_shape` of the
    residuals, if they are padded. In a solve that `is_stepped`, a function that needs no derivative
    and cannot be traced is called in Python. `calls_python` then says whether `fun` is.
    """

    fun: Any
    jac: Any
    preconditioner: Any
    has_aux: bool
    given: Arguments
    layout: Layout
    carry: Carry | None = None
    hessp: Any = None
    is_stepped: bool = False
    manifolds: Product | None = None
    aux: Skeleton = split((None, None), is_array_or_number)[1]
    aux_types: list[Any] = dataclasses.field(default_factory=list)
    rows: tuple[PyTree, ...] = ()
    unpadded_shape: tuple[int, ...] | None = None
    calls_python: bool = False
    _has_raised: bool = False  # This says whether the last call of a user's function has.

    def __post_init__(self) -> None:
        fun, jac = self.fun, self.jac
        if not (jac is None or isinstance(jac, bool) or self.forward or callable(jac)):
            raise ValueError(
                f'jac must be None, True, "forward" or a function, got {jac!r}. '
                "Leave it out for exact gradients by reverse mode."
            )
        if fun is None and not callable(jac):
            raise TypeError("fun may be None only in minimize, with the gradient function as jac.")
        if fun is None and self.has_aux:
            raise ValueError("has_aux=True needs fun, which returns aux, but fun is None.")
        if fun is None and self.carry is not None:
            raise ValueError("carry needs fun, which returns the next one, but fun is None.")
        if fun is not None and not callable(fun):
            raise TypeError(f"fun must be a function, got {type(fun).__name__}. Pass f, not f(x0).")
        check_function("preconditioner", self.preconditioner)
        check_function("hessp", self.hessp)

    @property
    def forward(self) -> bool:
        """Whether `jac` asks for forward mode."""
        return isinstance(self.jac, str) and self.jac == "forward"

    @property
    def has_own_gradient(self) -> bool:
        """Whether the user gives the gradient."""
        return self.jac is True or callable(self.jac)

    def objective(self, x: Vector) -> tuple[Objective, Space, bool]:
        """The objective at vectors like x, their space, and whether the objective gives a value."""
        value: Traced | None
        if not self.has_own_gradient:
            value, joint = self._trace(self._value, x), None
        elif (traced := self._unless_in_python(self._trace_both, x, self.fun, self.jac)) is None:
            return self._objective_in_python(x)
        else:
            value, joint = traced
        first: Any = value or joint
        self.aux_types, has_value = first.output[-1], self.fun is not None
        loss_type = first.jaxpr.out_avals[0] if has_value else None
        separate_axes = (
            manual_axes.varying_type(loss_type) if has_value else _separate_axes(first, x)
        )
        if any(separate_axes - manual_axes.varying(block) for block in (*x, *self._first_carry)):
            # Each device has data of its own, so it also needs a copy of the start.
            x, arrays = manual_axes.vary((x, self._first_carry), separate_axes)
            self.carry = self.carry and self.carry._replace(arrays=arrays)
            return self.objective(x)

        has_rules, closed = False, True
        if value is not None and joint is None:
            program = separate(value.jaxpr, PLAIN)[0]
            has_rules = program.has_rules
            if program.has_unknown_rules:  # What these rules do shows only in the gradient.
                joint, closed = self._gradient(value, x)
        objective = Objective(
            value,
            joint,
            self._precondition(x),
            self.forward,
            self._first_carry,
            has_rules,
            closed,
            self._hessian_products(x),
        )
        return objective, Space.of(x, loss_type and loss_type.dtype, separate_axes), has_value

    def constraints(
        self, statements: list[Statement], x: Vector, space: Space
    ) -> Constraints | None:
        """The constraints on vectors like x, or None if they have no rows."""
        arguments = statements, x, self.layout, self.given.rest, space, self.forward
        constraints, self.rows = trace_constraints(*arguments)
        return constraints

    def cost(self, x: Vector, loss: str, scale: Any) -> tuple[Objective, Space, int]:
        """The cost of a fit at vectors like x, their space, and the number of real residuals."""
        traced = self._trace(self._fit_outputs, x)
        separate_axes = frozenset().union(*map(manual_axes.varying_type, traced.jaxpr.out_avals))
        if any(separate_axes - manual_axes.varying(block) for block in x):
            return self.cost(manual_axes.vary(x, separate_axes), loss, scale)
        self.aux_types, count = (
            traced.output,
            self.aux.treedef.children()[0].children()[0].num_leaves,
        )
        types = [(jnp.finfo(kind.dtype), kind) for kind in traced.output[:count]]
        space = Space.of(x, max(types, key=lambda pair: pair[0].bits)[0].dtype, separate_axes)
        space = dataclasses.replace(space, eps=max(space.eps, *(float(i.eps) for i, _ in types)))
        scale, shape = None if loss == "linear" else space.scalar(scale), self.unpadded_shape
        zeros = None if shape is None else np.int32(traced.output[0].size - math.prod(shape))
        cost = Cost(traced, scale, count, loss, padding=zeros)  # type: ignore[arg-type]
        program = separate(traced.jaxpr, PLAIN)[0]
        # A rule that cannot be traced may be a `custom_vjp`, which has no forward mode.
        flags = {"has_rules": program.has_rules, "retries_forward": not program.has_unknown_rules}
        objective = Objective(cost, None, self._precondition(x), self.forward, **flags)  # type: ignore[arg-type]
        return objective, space, int(cost.real_rows(traced.output[:count]))

    def residual(self, x: Vector) -> tuple[Residual, Space]:
        """The residual at vectors like x, and their space."""
        traced = self._trace(self._residual, x)
        self.aux_types, separate_axes = traced.output[1], _separate_axes(traced, x)
        if any(separate_axes - manual_axes.varying(block) for block in x):
            return self.residual(manual_axes.vary(x, separate_axes))
        return Residual(traced, self._precondition(x), self.forward), Space.of(
            x, None, separate_axes
        )

    @property
    def _first_carry(self) -> Vector:
        return () if self.carry is None else self.carry.arrays

    def _trace(self, function: Callable[..., Any], *inputs: Vector) -> Traced:
        return args.trace(function, self.given, self._first_carry, *inputs).without_references()

    def _trace_both(self, x: Vector) -> tuple[Traced | None, Traced] | None:
        """The value and the user's own gradient, or None if the traces cannot be what they mean."""
        value = None if self.fun is None or self.jac is True else self._trace(self._value, x)
        joint = self._trace(self._joint, x)
        # A function that catches a tracer's error seems constant, and a `jac` that returns what
        # `fun` has stored holds a tracer of that trace.
        is_suspect = not (value or joint).reads_input() or is_traced(joint.jaxpr.consts)
        return None if is_suspect and self._may_call_python else (value, joint)

    @property
    def _may_call_python(self) -> bool:
        return self.is_stepped and not self.has_aux and self.carry is None

    def _unless_in_python(self, trace: Callable[[Vector], T], x: Vector, *own: Any) -> T | None:
        """`trace(x)`, or None if the user's `own` functions are to be called in Python."""
        if self._may_call_python and any(isinstance(function, OnHost) for function in own):
            return None
        self._has_raised = False
        try:
            return trace(x)
        except Exception as error:
            # NumPy code fails on a tracer in many ways. If it has a bug, the solve will raise that.
            is_leak = isinstance(error, jax.errors.UnexpectedTracerError)
            if self._may_call_python and (self._has_raised or is_leak):
                return None
            raise

    def _in_python(self, x: Vector) -> NumPyFunctions:
        return NumPyFunctions(self.given, self.layout, value_type(x))

    def _objective_in_python(self, x: Vector) -> tuple[Objective, Space, bool]:
        python, has_value = self._in_python(x), self.fun is not None
        objective = Objective(
            value=python.value(self.fun) if has_value and self.jac is not True else None,
            joint=python.joint(self.fun, self.jac),
            precondition=self._precondition(x),
            hessp=self.hessp and python.operator("hessp", self.hessp),
        )
        self.calls_python = True
        return objective, Space.of(x), has_value

    def _hessian_products(self, x: Vector) -> Callable[..., Vector] | None:
        if self.hessp is None:
            return None
        traced = self._unless_in_python(lambda x: self._trace(self._hessp, x, x), x, self.hessp)
        return traced or self._in_python(x).operator("hessp", self.hessp)

    def _call(self, name: str, given: Arguments, carry: Vector, x: Vector, *more: Any) -> Any:
        more += () if self.carry is None else (self.carry.treedef.unflatten(carry),)
        self._has_raised = True
        with explained(name, given.args, self.carry is not None):
            returned = getattr(self, name)(self.layout.unpack(x, given.rest), *more, *given.args)
        self._has_raised = False
        return returned

    def _split_aux(self, returned: Any, carry: Vector) -> tuple[Any, list[Any]]:
        """What `fun` returned first, and the arrays of its `aux` and its new carry."""
        aux = kept = None
        if self.carry is not None:
            returned, new, aux = self.carry.unpack(returned, self.has_aux)
            kept = self.carry.successor(carry, new, scalar_loss(returned))
        elif self.has_aux:
            returned, aux = _pair(returned, "has_aux=True", "(value, aux)")
        arrays, self.aux = split((aux, kept), is_array_or_number)
        return returned, [as_exact_array("aux", array) for array in arrays]

    def _value(self, given: Arguments, carry: Vector, x: Vector) -> tuple[Scalar, list[Any]]:
        loss, aux = self._split_aux(self._call("fun", given, carry, x), carry)
        return scalar_loss(loss), aux

    def _residual(self, given: Arguments, carry: Vector, x: Vector) -> tuple[Vector, list[Any]]:
        residual, aux = self._split_aux(self._call("fun", given, carry, x), carry)
        return self.layout.pack_checked(residual, "The residual from fun"), aux

    def _fit_outputs(self, given: Arguments, carry: Vector, x: Vector) -> list[Any]:
        residuals, aux = self._call("fun", given, carry, x), None
        if self.has_aux:
            residuals, aux = _pair(residuals, "has_aux=True", "(residuals, aux)")
        residuals = _read_residuals(residuals)
        first, *others = jax.tree.leaves(residuals)
        if self.is_stepped and not others and (length := padding.length_for(first, real_size(x))):
            self.unpadded_shape = first.shape
            residuals = jax.tree.map(lambda v: jnp.pad(v.ravel(), (0, length - v.size)), residuals)
        arrays, self.aux = split(((residuals, aux), None), is_array_or_number)
        return [as_exact_array("aux", array) for array in arrays]

    def _hessp(self, given: Arguments, carry: Vector, x: Vector, v: Vector) -> Vector:
        product = self._call("hessp", given, carry, x, self.layout.unpack(v))
        return conjugate(self.layout.pack_checked(product, "The result of hessp"))

    def _joint(self, given: Arguments, carry: Vector, x: Vector) -> Evaluation:
        if callable(self.jac):
            g = self.layout.pack_checked(
                self._call("jac", given, carry, x), "The gradient from jac"
            )
            return Evaluation(None, conjugate(g), [])
        returned, g = _pair(self._call("fun", given, carry, x), "jac=True", "(value, gradient)")
        loss, aux = self._split_aux(returned, carry)
        g = self.layout.pack_checked(g, "The gradient from fun (jac=True)")
        return Evaluation(scalar_loss(loss), conjugate(g), aux)

    def _gradient(self, value: Traced, x: Vector) -> tuple[Traced, bool]:
        """The value with its gradient, and whether the trace of the value sufficed to get it."""

        def from_trace(carry: Vector, x: Vector) -> Evaluation:
            return Objective(value, forward=self.forward, carry=carry).evaluate(x)

        def from_python(given: Arguments, carry: Vector, x: Vector) -> Evaluation:
            objective = Objective(lambda x: self._value(given, carry, x), forward=self.forward)
            return objective.evaluate(x)

        with contextlib.suppress(jax.errors.UnexpectedTracerError), differentiating():
            joint = Traced.of(from_trace, self._first_carry, x)
            # Using a tracer raises this error if its trace has ended.
            jax.lax.optimization_barrier(list(filter(is_traced, joint.jaxpr.consts)))
            return joint, True
        # A rule that closes over what `fun` computes can run only while `fun` is being traced.
        return self._trace(from_python, x), False

    def _precondition(self, x: Vector) -> Callable[..., Vector] | None:
        def precondition(given: Arguments, carry: Vector, x: Vector, g: Vector) -> Vector:
            g = g if self.manifolds is None else self.manifolds.embed(x, g)
            z = self._call("preconditioner", given, carry, x, self.layout.unpack(g))
            z = self.layout.pack_checked(z, "The result of preconditioner")
            return z if self.manifolds is None else self.manifolds.coordinates(x, z)

        if self.preconditioner is None:
            return None
        if self.manifolds is not None:
            return self._trace(precondition, x, x)
        traced = self._unless_in_python(lambda x: self._trace(precondition, x, x), x)
        return traced or self._in_python(x).operator("preconditioner", self.preconditioner)


def check_function(name: str, function: Any) -> None:
    """Require a function or None."""
    if function is not None and not callable(function):
        raise TypeError(f"{name} must be a function or None, got {type(function).__name__}.")


def _separate_axes(traced: Traced, x: Vector) -> frozenset[str]:
    """The `shard_map` axes that hold separate problems, for a function that returns a vector."""
    varying = frozenset().union(*map(manual_axes.varying_type, traced.jaxpr.out_avals[: len(x)]))
    return varying - manual_axes.communicating(traced.jaxpr.jaxpr)


def scalar_loss(loss: Any, source: str = "fun") -> Scalar:
    """The loss as a real scalar."""
    if not is_numeric(loss):
        hint = ""
        if isinstance(loss, (tuple, list)):
            hint = " For (value, aux) pass has_aux=True; for (value, gradient), jac=True."
        raise TypeError(f"{source} must return a real scalar, got {type(loss).__name__}.{hint}")
    loss = loss if isinstance(loss, jax.Array) else jnp.asarray(loss)
    if loss.size != 1:
        raise ValueError(
            f"{source} must return a scalar, got shape {loss.shape}. Reduce it, as with "
            "jnp.sum(residuals**2), or use cgjax.least_squares or cgjax.root."
        )
    if not jnp.issubdtype(loss.dtype, jnp.floating):
        raise TypeError(
            f"{source} must return a real floating-point scalar, got {loss.dtype}. "
            "For a complex result, take jnp.real or jnp.abs."
        )
    return as_floats(loss).reshape(())


def real_size(blocks: Iterable[Any]) -> int:
    """The number of entries in these arrays, with a complex one counted twice."""
    return sum(b.size * (2 if jnp.issubdtype(b.dtype, jnp.complexfloating) else 1) for b in blocks)


def _read_residuals(returned: PyTree) -> PyTree:
    """The residuals as a tree of float arrays. A list of scalars becomes one array, as in SciPy."""
    leaves = jax.tree.leaves(returned)
    if not all(map(is_numeric, leaves)) or not any(map(jnp.size, leaves)):
        raise TypeError(
            f"fun must return residuals, as an array or a pytree of them; got {returned!r}."
        )
    return jax.tree.map(as_floats, with_scalars_joined(returned))


def _pair(returned: PyTree, setting: str, shape: str) -> tuple[Any, Any]:
    if not isinstance(returned, (tuple, list)) or len(returned) != 2:
        raise TypeError(f"With {setting}, fun must return the pair {shape}, got {returned!r}.")
    return returned[0], returned[1]
