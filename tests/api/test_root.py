"""`root`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import cgjax
from cgjax import Status
from tests.problems import Calls

FIELDS = {
    "no root": lambda x: x**2 + 1,
    "jump": lambda x: jnp.where(x > 0.7, 1, -1).astype(x.dtype) + x / 100,
    "monotone": lambda x: jnp.array([x[0] + 2 * x[1] - 3, -2 * x[0] + x[1] + 1]),
    "rotation": lambda x: jnp.array([x[1] - 1, 1 - x[0]]),
    "falling": lambda x: 2 - x - x**3,
    "saturating": lambda x: jnp.arctan(x - 1),
    "logarithm": jnp.log,
    "valley": lambda x: jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]),
    "five": lambda x: x - 5,
    "far": lambda x: x - 1e12,
    "tiny": lambda x: jnp.log(x / 1e-10),
    "plateau": lambda x: 80 * jnp.exp(-x / 40) - 80,
    "sigmoid": lambda x: jnp.tanh(x - 100) - 0.5,
    "tail": lambda x: x * jnp.exp(-(x**2)),
    "double": lambda x: (x - 1) ** 2,
    "triple at zero": lambda x: x**3,
    "cancelling": lambda x: (x + 100) - 100.3,
    "hinge": lambda x: jnp.maximum(x - 1, 0),
    "redundant": lambda x: (x.sum() - 2) * jnp.arange(1, x.size + 1, dtype=x.dtype),
    "underflow": lambda x: jnp.exp(-x),
    "bell": lambda x: jnp.exp(-(x**2)),
    "rounded away": lambda x: 1 - jnp.tanh(x),
    "pole": lambda x: 1 / (x - 1),
    "near miss": lambda x: x**2 + 1e-10,
    "near kink": lambda x: jnp.abs(x - 1) + 1e-4,
    "hidden": lambda x: (1e10 * (x - 1)).at[1].set(x[1] ** 2 + 1e-3),
}
SMALL, LARGE = 2, 204  # a size with a dense Jacobian, and one without
DTYPES = [np.float32, np.float64]


def field(x, index, scale):
    def repeated(function):  # the systems in two unknowns have a copy for each pair
        return lambda x: jax.vmap(function)(x.reshape(-1, 2)).ravel()

    return scale * jax.lax.switch(index, list(map(repeated, FIELDS.values())), x)


@jax.jit
def _solve(x0, index, scale):
    return cgjax.root(field, x0, (index, scale))


def solve(name, x0, dtype=np.float64, scale=1.0, size=SMALL):
    return _solve(np.resize(x0, size).astype(dtype), list(FIELDS).index(name), dtype(scale))


@pytest.mark.parametrize("scale", [1.0, -1e-8, 1e8])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("name", "x0"),
    [
        ("monotone", [0, 0]),
        ("rotation", [0, 0]),
        ("falling", [0, 0]),
        ("saturating", [10, -30]),
        ("logarithm", [20, 0.01]),
        ("valley", [-1.2, 1]),
    ],
)
def test_default_needs_nothing_of_the_field(name, x0, dtype, scale):
    result = solve(name, x0, dtype, scale)
    assert result.success, result
    np.testing.assert_allclose(result.x, 1, rtol=100 * max(np.finfo(dtype).eps, 1e-12))
    assert solve(name, result.x, dtype, scale).success


@pytest.mark.parametrize("size", [SMALL, LARGE])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("name", "x0", "root", "calls"),
    [
        ("five", 1e-15, 5, 12),
        ("five", 1e-30, 5, 12),
        ("far", 0, 1e12, 40),
        ("tiny", 3e-10, 1e-10, 40),
        ("plateau", 400, 0, 60),
        ("sigmoid", 97, 100 + np.arctanh(0.5), 150),
        ("tail", 0.6, 0, 1500),
        ("double", 3, 1, 100),
        ("triple at zero", 1, 0, 60),
        ("cancelling", 1, 0.3, 60),
    ],
)
def test_awkward_roots(name, x0, root, calls, dtype, size):
    result = solve(name, x0, dtype, size=size)
    assert result.success and result.nfev <= calls, result
    close = 10 * np.finfo(dtype).eps ** 0.6
    np.testing.assert_allclose(result.x, root, rtol=close, atol=close * (root == 0))


@pytest.mark.parametrize("size", [SMALL, LARGE])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(("name", "x0"), [("hinge", 3), ("hinge", -1), ("redundant", [0, 0.3])])
def test_roots_that_are_not_isolated(name, x0, dtype, size):
    result = solve(name, x0, dtype, size=size)
    assert result.success and np.abs(result.fun).max() <= 10 * np.finfo(dtype).eps


@pytest.mark.parametrize("size", [SMALL, LARGE])
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("name", "x0", "calls"),
    [
        ("no root", 0.5, 600),
        ("jump", 0.5, 600),
        ("near miss", 1, 2500),
        ("near kink", 3, 1500),
        ("hidden", 0.3, 1500),
        ("rounded away", 0, 1500),
        ("underflow", 0, 3000),
        ("underflow", 800, 30),
        ("bell", 0.001, 3000),
        ("pole", 1.5, 6000),
    ],
)
def test_no_root_is_no_success(name, x0, calls, dtype, size):
    result = solve(name, x0, dtype, size=size)
    assert result.status == Status.STALLED and result.nfev <= calls, result
    # The last bits of tanh depend on how it is compiled, and they are all that is left of 1 − tanh.
    noise = 4 * np.finfo(dtype).eps * (name == "rounded away")
    np.testing.assert_allclose(result.fun[:2], FIELDS[name](result.x[:2]), rtol=1e-4, atol=noise)
    at_start = FIELDS[name](jnp.full(2, x0, dtype))
    assert np.linalg.norm(result.fun[:2]) <= np.linalg.norm(at_start)


def acid(z):
    c, a, h, o = z
    return jnp.array([jnp.log(a * h / (2e-5 * c)), jnp.log(h * o / 1e-14), c + a - 0.1, h - a - o])


def powell(z):
    a, b, c, d = z
    return jnp.array([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


@jax.jit
def solve_in_fours(x0, index):
    parts = [jax.vmap(acid), jax.vmap(powell)]
    return cgjax.root(lambda x: jax.lax.switch(index, parts, x), x0)


@pytest.mark.parametrize(("copies", "dtype"), [(1, np.float32), (1, np.float64), (60, np.float64)])
def test_unknowns_ten_orders_apart_and_a_singular_root(copies, dtype):
    root = np.tile([0.0985958, 0.00140425, 0.00140425, 7.12125e-12], (copies, 1))
    for seed in range(3):
        x0 = root * np.random.default_rng(seed).uniform(0.99, 1.01, 4)
        result = solve_in_fours(x0.astype(dtype), 0)
        assert result.success and result.nfev <= (20 if copies == 1 else 2000)
        np.testing.assert_allclose(result.x, root, rtol=2e-5)
    result = solve_in_fours(np.tile(np.array([3, -1, 0, 1], dtype), (copies, 1)), 1)
    assert result.success and result.nfev <= 200 and np.abs(result.x).max() <= 1e-6


@pytest.mark.parametrize("dtype", DTYPES)
def test_boundary_rows_from_a_start_that_is_nearly_zero_there(dtype):
    def residual(u):
        return jnp.concatenate([u[:1], -100 * jnp.diff(u, 2) - 2, u[-1:]])

    s = np.linspace(0, 1, 11)
    result = cgjax.root(residual, np.sin(np.pi * s).astype(dtype))
    assert result.success and result.nfev <= 60
    np.testing.assert_allclose(result.x, s * (1 - s), atol=10 * np.finfo(dtype).eps)


@pytest.mark.parametrize(("size", "dtype"), [(SMALL, np.float32), (LARGE, np.float64)])
def test_no_call_is_made_outside_the_bounds(size, dtype):
    fun = Calls(lambda x, c: jnp.sqrt(jnp.abs(x)) - c)
    bounded = jax.jit(lambda x0, c, low, high: cgjax.root(fun, x0, c, bounds=(low, high)))
    for start, c, low, high, expected in [
        (4, 0.1, 0, np.inf, 0.01),
        (0.5, 2, -np.inf, 1, -4),  # the nearer root is out of bounds
        (9, 2, 0, 5, 4),  # and so is this start
        (9, 2, 4, 10, 4),
        (4, 0, 0, 9, 0),
        (1, 1.00001, 1, 1.00004, 1.00002),  # too narrow for a difference
        (1, 3, 0, 2, None),
    ]:
        start = -start if high == 1 else start
        result = bounded(np.full(size, start, dtype), *np.array([c, low, high], dtype))
        points = fun.take()
        assert len(points) == result.nfev <= 300
        assert dtype(low) <= points.min() and points.max() <= dtype(high)
        assert result.success == (expected is not None)
        np.testing.assert_allclose(result.x, high if expected is None else expected, rtol=1e-5)


@pytest.mark.parametrize("size", [SMALL, LARGE])
def test_exact_products_need_no_call_beside_the_iterates(size):
    weights, seen = np.linspace(1, 100, size), []

    def residual(x):
        jax.debug.callback(lambda x: seen.append(np.asarray(x).tobytes()), x)
        return weights * x - jnp.roll(x, 1) / 2 - 1

    keywords = {"preconditioner": lambda x, r: r / np.sqrt(weights)} if size == LARGE else {}
    result = cgjax.root(residual, np.zeros(size), jac="forward", tol=1e-11, **keywords)
    matrix = np.diag(weights) - np.roll(np.eye(size), 1, 0) / 2
    assert result.success and len(seen) == result.nfev
    np.testing.assert_allclose(matrix @ result.x, 1)
    assert len(set(seen)) <= result.nit + 2 < result.nfev + 1


def test_a_preconditioner_makes_the_calls_independent_of_the_mesh():
    size = 2000

    def residual(tree, source):
        return {"u": -jnp.diff(jnp.pad(tree["u"], 1), 2) * (size + 1) ** 2 - source}

    def inverse(tree, r, source):
        sums = jnp.cumsum(jnp.cumsum(jnp.pad(r["u"], (1, 0)))) / (size + 1) ** 2
        return {"u": sums[-1] * s - sums[:-1]}

    def solution(source):
        result = cgjax.root(residual, {"u": 0 * s}, source, preconditioner=inverse, tol=1e-6)
        return result.x["u"], result.nfev

    s = np.arange(1, size + 1) / (size + 1)
    u, slope, calls = jax.jit(lambda c: jax.jvp(solution, (c,), (1.0,), has_aux=True))(2.0)
    assert calls <= 8
    np.testing.assert_allclose([u, 2 * slope], [s * (1 - s)] * 2, atol=1e-7)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"jac": True}, 'None or "forward"'),
        ({"jac": jnp.cos}, "preconditioner"),
        ({"jac": "forward", "method": "dai-kou-gradient"}, "jac applies to root's default"),
        ({"bounds": (0, 1), "method": "yuan-hu-projection"}, "bounds applies"),
        ({"bounds": (1, 0)}, "no room"),
        ({"preconditioner": lambda x, r: r[1:]}, "preconditioner must have the shape"),
    ],
)
def test_misuse(keywords, message):
    with pytest.raises(ValueError, match=message):
        cgjax.root(jnp.sin, np.ones(3), **keywords)


@pytest.mark.parametrize("size", [500, 2000])
def test_root_beside_kinks_in_float32(size):
    load = np.sin(20 * np.linspace(0, 1, size, dtype=np.float32))

    def complementarity(x):
        return jnp.minimum(x, x / 2 - jnp.diff(jnp.pad(x, 1), 2) + load)

    result = cgjax.root(complementarity, np.ones_like(load))
    assert result.success and np.abs(complementarity(result.x)).max() < 2e-6


def test_lanes_fail_alone():
    starts = np.array([[3, 3], [np.nan, 0], [2, 2], [3, 3], [3, 3]])
    squares = np.array([4, 4, 4, -1, 2e12])
    results = jax.vmap(lambda x0, c: cgjax.root(lambda x: x**2 - c, x0, tol=1e-9))(starts, squares)
    expected = "CONVERGED NON_FINITE CONVERGED STALLED PRECISION_LOSS"
    assert [Status(int(code)).name for code in results.status] == expected.split()
    assert list(results.nit[1:3]) == [0, 0]
    np.testing.assert_allclose(results.x[::4, 0], [2, 2e12**0.5])


@pytest.mark.parametrize("method", [None, "dai-kou-gradient", "zhang-zhou-li-projection"])
def test_counts_residual_and_limits(method):
    def on_host(x):  # cannot be differentiated
        return jax.pure_callback(lambda x: np.exp(x) - 2, x, x), x

    fun, x0 = Calls(on_host), np.array([0.0, 2.0])
    keywords = {"method": method, "tol": 1e-9, "has_aux": True, "history": True}
    result = cgjax.root(fun, x0, maxfev=9999, **keywords)
    assert result.success and result.jac is None
    assert (result.nfev, result.njev) == (len(fun.take()), 0)
    np.testing.assert_array_equal(result.fun, np.exp(np.asarray(result.x)) - 2)
    np.testing.assert_array_equal(result.aux, result.x)
    assert result.history.fun[-1] == np.abs(result.fun).max()
    cut = cgjax.root(fun, x0, maxfev=4, **keywords)
    assert cut.status == Status.MAX_EVALUATIONS and len(fun.take()) <= 4


def test_bratu_agrees_with_scipy():
    def residual(u):
        padded = jnp.pad(u["u"], 1)
        return {"u": padded[2:] - 2 * padded[1:-1] + padded[:-2] + jnp.exp(u["u"]) / 101**2}

    expected = scipy.optimize.root(lambda u: residual({"u": u})["u"], np.zeros(100)).x
    result = cgjax.root(residual, {"u": np.zeros(100)})
    assert result.success
    np.testing.assert_allclose(result.x["u"], expected, atol=1e-8)


def test_complex_field():
    result = cgjax.root(lambda z: z**2 - 2j, 2 + 0.5j)
    assert result.success and result.x == pytest.approx(1 + 1j)
