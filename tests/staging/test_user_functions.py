"""Functions that are awkward to trace, to tell apart or to keep. Each answer is a closed form."""

import dataclasses
import gc
import pickle
import weakref

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import pytest
from jax.interpreters import ad, mlir

import cgjax
from cgjax.staging import args
from cgjax.staging.args import Arguments
from cgjax.staging.program import Derivatives, Usage
from cgjax.staging.traced import Traced


def minimize(fun, x0=0.0, given=(), **keywords):
    result = cgjax.minimize(fun, x0, given, method="fr", **{"tol": 1e-5} | keywords)
    assert result.success
    return result


def start_of(fun, x0):
    """The value and the gradient at x0, as a compiled solve finds them."""
    result = cgjax.minimize(fun, x0, method="fr", tol=0, maxiter=0)
    return float(result.fun), float(result.jac)


def value_with(fun, *given):
    """fun(i, *given) at a traced i = 1, in float32."""
    with jax.enable_x64(False), jax.numpy_dtype_promotion("standard"):
        one = jnp.int32(1)
        return args.trace(lambda a, i: fun(i, *a.args), Arguments(given, []), one)(one)


TIMES, TABLE = 1.7e9 + np.arange(4.0), np.array([0.1, 0.2, 0.3])


@pytest.mark.parametrize(
    ("fun", "given", "expected"),
    [
        (lambda i, table, t: table[i] + (t - t[0]).sum(), (TABLE, TIMES), 6.2),
        (lambda i, t: (t - t[0])[i], (TIMES,), 1),
        (lambda i, d: d["table"].take(i) + d["t"][3] % 2, ({"table": TABLE, "t": TIMES},), 1.2),
        (lambda i, table, t: table.dot(i * jnp.ones(3)) + np.ptp(t), (TABLE, TIMES), 3.6),
        (lambda i, table, t: table.at[i].set(0).sum() + np.ptp(t), (TABLE, TIMES), 3.4),
        (lambda i, a, t: a.astype(float) + (t - 1.7e9), (2.0, 1.7e9 + 1), 3),
        (lambda i, t: t.mean() - 1.7e9, ([1.7e9 + 1] * 33,), 1),
        (lambda i, a, b, c: len(a + b) + c.mean(), ([1.0] * 33, [1.0] * 33, [2.0] * 33), 68),
        (lambda i, n, k: n.astype(float) + 10**-k, (np.float32(2).item(), 1), 2.1),
        (lambda i, v: v.aval.size, (np.ones(2),), 2),
    ],
)
def test_a_retry_changes_no_value(fun, given, expected):
    assert float(value_with(fun, *given)) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("fun", "error"),
    [
        (lambda i, table, a, zero: 1 / zero, ZeroDivisionError),
        (lambda i, table, a, zero: table[i] + 1 / zero, ZeroDivisionError),
        (lambda i, table, a, zero: a.astype(float) + 1 / zero, ZeroDivisionError),
        (lambda i, table, a, zero: table[i] + table[7], IndexError),
        (lambda i, table, a, zero: table.no_such_method(), AttributeError),
    ],
)
def test_a_retry_hides_no_error(fun, error):
    with pytest.raises(error):
        value_with(fun, TABLE, 2.0, 0.0)


def with_slope(function, slope):
    wrapped = jax.custom_jvp(function)
    wrapped.defjvp(lambda x, t: (wrapped(*x), slope * t[0]))
    return wrapped


def in_scan(function):
    return lambda x: jax.lax.scan(lambda v, _: (function(v), None), x, length=1)[0]


@pytest.mark.parametrize("around", [lambda f: f, jax.jit, in_scan], ids=["top", "jit", "scan"])
def test_functions_that_differ_only_in_a_rule(around):
    for function in (jax.nn.relu, jax.nn.relu.fun):
        for slope in (2.0, 3.0):
            assert start_of(around(with_slope(function, slope)), 1.0) == (1, slope)


def test_rules_that_differ_only_in_the_second_derivative():
    def solution(c, curvature):
        @jax.custom_jvp
        def half_square(x):
            return x**2 / 2

        slope = with_slope(lambda x: x, curvature)
        half_square.defjvp(lambda x, t: (half_square(*x), slope(*x) * t[0]))
        return minimize(lambda x: half_square(x) - c * x).x

    # The rule of the second is wrong, which the check of the Hessian finds.
    assert jax.grad(solution)(2.0, 1.0) == pytest.approx(1)
    assert jnp.isnan(jax.grad(solution)(2.0, 4.0))


def test_functions_that_differ_only_in_a_parameter_named_policy():
    scaled = jax.extend.core.Primitive("scaled")
    scaled.def_abstract_eval(lambda x, policy: x)
    ad.deflinear2(scaled, lambda t, x, policy: [scaled.bind(t, policy=policy)])
    mlir.register_lowering(scaled, mlir.lower_fun(lambda x, policy: policy() * x, False))
    for factor in (2.0, 3.0):
        value, slope = start_of(lambda x, c=factor: scaled.bind(x, policy=lambda: c), 1.0)
        assert value == slope == factor


def test_root_in_forward_mode_follows_a_rule():
    rounded = with_slope(lambda x: jax.lax.stop_gradient(x), 1.0)
    plain = cgjax.root(lambda x: rounded(x) - 3, 0.0, jac="forward", tol=1e-9)
    assert plain.success and plain.x == pytest.approx(3) and plain.nfev <= 4


def test_a_program_without_its_rules_refuses_a_derivative():
    usage = Usage(Derivatives.NONE, arrays=True)
    lifted = Traced.of(with_slope(jnp.sin, 2.0), 1.0).lifted(usage, register=None)
    assert lifted(1.0) == pytest.approx(np.sin(1))
    with pytest.raises(TypeError, match="left out a rule"):
        jax.grad(lifted)(1.0)


@pytest.mark.parametrize("around", [lambda f: f, jax.jit], ids=["top", "jit"])
def test_float64_within_a_float32_solve(around, default_promotion):
    with jax.enable_x64(True):
        offsets = jnp.asarray(TIMES)

    def fun(x, c):
        with jax.enable_x64(True):
            errors = (x.astype(jnp.float64) + 1.7e9) - offsets + (TIMES - 1.7e9) - c
            return jnp.sum(errors**2).astype(jnp.float32)

    with jax.enable_x64(False):
        for c in (0.25, 0.5):
            result = minimize(around(lambda x, c=c: fun(x, c)), tol=1e-4)
            assert result.x.dtype == np.float32 and float(result.x) == pytest.approx(c, abs=1e-4)


SHARED_SOLVER = cgjax.solver(lambda x, model: model.loss(x), method="fr", tol=1e-9)


@dataclasses.dataclass(eq=False)
class Model:
    data: jax.Array

    def loss(self, x):
        return jnp.sum((x - self.data) ** 2)


@pytest.mark.parametrize("shared", [False, True])
def test_an_object_that_holds_its_own_solver_state_is_freed(shared):
    model = Model(jnp.ones(3))
    solver = SHARED_SOLVER if shared else cgjax.solver(model.loss, method="fr", tol=1e-9)
    given = (model,) if shared else ()
    model.state = solver.step(solver.init(0.0, given), given)
    assert solver.result(pickle.loads(pickle.dumps(model.state))).nit == 1
    watched = weakref.ref(model), weakref.ref(model.data)
    del model, solver, given
    gc.collect()
    assert [reference() for reference in watched] == [None, None]


@pytest.mark.parametrize(
    ("activation", "transform"),
    [(jax.nn.relu, lambda f: f), (jax.nn.relu, jax.vmap), (jax.nn.softplus, jax.jacfwd)],
)
def test_the_rules_of_jax_compile_once(activation, transform, compilations):
    solve = transform(
        lambda c: (
            cgjax.minimize(lambda x: (activation(x) - c.sum()) ** 2, 1.0, method="fr", tol=1e-9).x
        )
    )
    for index, c in enumerate((np.full(1, 30.0), np.full(1, 40.0))):
        compilations.clear()
        answer = np.sum(solve(c))
        assert bool(compilations) == (index == 0)
        assert answer == pytest.approx(1 if transform is jax.jacfwd else c[0])
