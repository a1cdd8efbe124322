"""The checked rows of `benchmarks.accelerator`. Every solver and every kind of problem has one.

A check takes a dtype, and returns cgjax's answer with the true one. That comes from a formula, or
from NumPy or SciPy in float64 on the host. Most hold a matrix product, which a GPU may round.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.linalg
import scipy.optimize

import cgjax
from benchmarks.jax_peers import optax_loop
from cgjax import manifolds

# The largest error allowed in any array, over its largest true entry. TF32 leaves more than this.
LIMITS = {"float32": 1e-4, "float64": 1e-7}

_rng = np.random.default_rng(0)
# The data are rounded to float32, so that both precisions solve the same problems.
A, B = (_rng.normal(size=shape).astype(np.float32).astype(float) for shape in ((64, 16), 64))
GRAM, PSEUDOINVERSE = A.T @ A, np.linalg.pinv(A)
BEST, ZEROS = PSEUDOINVERSE @ B, np.zeros(16)
TIMES = np.linspace(0, 4, 64)
DECAY = 3 * np.exp(-1.3 * TIMES) + 0.5 + 0.02 * B

Pair = tuple[Any, Any]


def measure(name: str, precision: str) -> dict[str, Any]:
    """The error of a check, and the reason if it fails."""
    errors, dtypes = [], set()
    for answer, truth in zip(*map(jax.tree.leaves, CHECKS[name](precision)), strict=True):
        errors.append(np.abs(np.asarray(answer) - truth).max() / np.abs(truth).max())
        dtypes.add(jnp.finfo(answer.dtype).dtype.name)
    record: dict[str, Any] = {"error": float(np.max(errors))}
    if not record["error"] <= LIMITS[precision]:
        record["failure"] = f"The error is {record['error']:.1e}."
    elif dtypes != {precision}:
        record["failure"] = f"The answer came in {', '.join(sorted(dtypes))}."
    return record


def solved(result: cgjax.Result) -> cgjax.Result:
    """The result, which must be a success."""
    if not np.all(result.success):
        raise RuntimeError(f"The solve did not succeed. {result.message}")
    return result


def squares(x: jax.Array, b: Any = B) -> jax.Array:
    """½‖Ax − b‖², which is least at `BEST`."""
    return jnp.sum((jnp.asarray(A, x.dtype) @ x - jnp.asarray(b, x.dtype)) ** 2) / 2


def decay(t: Any, a: Any, k: Any, c: Any, exp: Callable[..., Any] = jnp.exp) -> Any:
    """The model of `DECAY`."""
    return a * exp(-k * t) + c


def linear_fit(dtype: str, **keywords: Any) -> Pair:
    return solved(cgjax.minimize(squares, ZEROS.astype(dtype), **keywords)).x, BEST


def rosenbrock(dtype: str) -> Pair:
    """It also records a history, which is what `plot_convergence` draws, and calls the host."""

    def fun(x: jax.Array) -> jax.Array:
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    x0, path = np.zeros(10, dtype), []
    result = solved(cgjax.minimize(fun, x0, history=True, callback=cgjax.on_host(path.append)))
    values = [scipy.optimize.rosen(x.astype(float)) for x in (x0, *path)]
    answer = result.x, path[-1], result.history.fun[: result.nit + 1]
    return answer, (np.ones(10), np.ones(10), np.array(values))


def own_method(dtype: str) -> Pair:
    search = cgjax.linesearch.AdaptiveWolfe(sigma=0.1)
    return linear_fit(dtype, method=cgjax.Method(cgjax.directions.fletcher_reeves, search))


def comparison(dtype: str) -> Pair:
    found = cgjax.compare({"fit": (squares, ZEROS.astype(dtype))}, ["CG"], progress=False)
    return solved(found["fit", "CG"]).x, BEST


def complex_unknowns(dtype: str) -> Pair:
    matrix, x0 = A[:32] + 1j * A[32:], jnp.asarray(ZEROS, dtype) * 1j
    result = cgjax.minimize(lambda z: jnp.sum(jnp.abs(matrix @ z - B[:32]) ** 2), x0)
    return solved(result).x, np.linalg.lstsq(matrix, B[:32])[0]


def convolution(dtype: str) -> Pair:
    kernel = np.array([0.25, 1.0, -0.125])
    blurred = np.convolve(B, kernel, "same")

    def fun(x: jax.Array) -> jax.Array:
        return jnp.sum((jnp.convolve(x, kernel, "same") - blurred) ** 2)

    return solved(cgjax.minimize(fun, np.zeros(64, dtype))).x, B


def bounds(dtype: str) -> Pair:
    return linear_fit(dtype, bounds=(0, None))[0], scipy.optimize.nnls(A, B)[0]


def l1(dtype: str) -> Pair:
    """The targets are built so that a chosen sparse point meets the conditions for a minimum."""
    truth = np.where(np.arange(16) % 3 == 0, 10 * BEST, 0)
    b = A @ truth + PSEUDOINVERSE.T @ np.where(truth == 0, 0.5, np.sign(truth))
    return solved(cgjax.minimize(squares, ZEROS.astype(dtype), (b,), l1=1.0)).x, truth


def constraints(dtype: str) -> Pair:
    """Σx = 8 binds and x·x ≤ 100 does not, so the optimality conditions are linear."""
    rows = [
        {"type": "eq", "fun": lambda x: jnp.sum(x) - 8},
        {"type": "ineq", "fun": lambda x: 100 - x @ x},
    ]
    result = solved(cgjax.minimize(squares, ZEROS.astype(dtype), constraints=rows))
    system = np.block([[GRAM, -np.ones((16, 1))], [np.ones(16), 0]])
    truth = np.linalg.solve(system, np.append(A.T @ B, 8))
    return (result.x, jnp.stack(result.multipliers)), (truth[:16], np.array([truth[16], 0]))


def all_manifolds(dtype: str) -> Pair:
    """One solve finds the nearest point of each manifold to a target, and a leading subspace."""
    target, definite = A[:16, :4], GRAM[:4, :4] / 64
    basis = np.linalg.qr(A[16:32, :5])[0]
    matrix = (basis * [1.0, 1.0, 1.0, 1.0, 0.25]) @ basis.T

    def fun(xs: tuple[jax.Array, ...]) -> jax.Array:
        *nearest, subspace = xs
        pairs = zip(nearest, (target, target, target, definite), strict=True)
        distances = sum(jnp.sum((x - goal) ** 2) for x, goal in pairs)
        return distances - 4 * jnp.sum(subspace * (matrix @ subspace))

    kinds = manifolds.Sphere, manifolds.Oblique, manifolds.Stiefel, manifolds.PositiveDefinite
    x0 = tuple(np.eye(rows, 4, dtype=dtype) for rows in (16, 16, 16, 4, 16))
    chosen = (*(kind() for kind in kinds), manifolds.Grassmann())
    *nearest, subspace = map(np.asarray, solved(cgjax.minimize(fun, x0, manifold=chosen)).x)
    truths = (
        *(target / np.linalg.norm(target, axis=axis) for axis in (None, 0)),
        scipy.linalg.polar(target)[0],
        definite,
    )
    return (*nearest, subspace @ subspace.T), (*truths, basis[:, :4] @ basis[:, :4].T)


def multistart(dtype: str) -> Pair:
    found = cgjax.multistart(squares, A.astype(dtype))
    return (solved(found.all).x, found.best.x), (BEST, BEST)


def batch(dtype: str) -> Pair:
    results = jax.jit(jax.vmap(lambda b: cgjax.minimize(squares, ZEROS.astype(dtype), (b,))))
    return solved(results(A.T.astype(dtype))).x, np.eye(16)


def checkpoint(dtype: str) -> Pair:
    """A state goes to the host after two steps, and is restored from there."""
    solver = cgjax.solver(squares)
    first = solver.init(ZEROS.astype(dtype))
    saved = [np.asarray(leaf) for leaf in jax.tree.leaves(solver.step(solver.step(first)))]
    state = cgjax.restore_state(saved, first)
    while solver.result(state).status == cgjax.Status.RUNNING:
        state = solver.step(state)
    return solved(solver.result(state)).x, BEST


def dense_root(dtype: str) -> Pair:
    goal = GRAM @ BEST + np.sinh(BEST)
    return solved(cgjax.root(lambda x: GRAM @ x + jnp.sinh(x) - goal, ZEROS.astype(dtype))).x, BEST


def large_root(dtype: str) -> Pair:
    truth = np.sin(np.arange(5000))
    goal = 4 * truth + truth**3 - np.roll(truth, 1)
    result = cgjax.root(lambda x: 4 * x + x**3 - jnp.roll(x, 1) - goal, np.zeros(5000, dtype))
    return solved(result).x, truth


def least_squares(dtype: str) -> Pair:
    result = cgjax.least_squares(lambda x: A @ x - B, ZEROS.astype(dtype), bounds=(-0.1, 0.1))
    return solved(result).x, scipy.optimize.lsq_linear(A, B, (-0.1, 0.1), "bvls").x


def curve_fit(dtype: str) -> Pair:
    def jacobian(t: np.ndarray, a: float, k: float, c: float) -> np.ndarray:
        return np.column_stack([np.exp(-k * t), -a * t * np.exp(-k * t), np.ones_like(t)])

    data, tight = (TIMES, DECAY, np.ones(3)), {"xtol": 1e-14, "ftol": 1e-14, "jac": jacobian}
    truth = scipy.optimize.curve_fit(functools.partial(decay, exp=np.exp), *data, **tight)
    return cgjax.curve_fit(decay, *(v.astype(dtype) for v in data)), truth


def scipy_method(dtype: str) -> Pair:
    result = scipy.optimize.minimize(squares, ZEROS.astype(dtype), method=cgjax.scipy_method)
    return solved(result).x, BEST


def optax_line_search(dtype: str) -> Pair:
    """In an optax loop the caller takes the gradient, and so must ask for full precision."""
    with jax.default_matmul_precision("highest"):
        x0, tol = jnp.asarray(ZEROS, dtype), 1e-4 if dtype == "float32" else 1e-8
        return optax_loop(squares, x0, tol, 200, cgjax.nonlinear_cg), BEST


def optax_direction(dtype: str) -> Pair:
    """With exact steps, CG ends within as many of them as there are unknowns."""
    opt = cgjax.scale_by_conjugate_gradient()

    def step(carry: Pair, _: None) -> Pair:
        x, state = carry
        g = jax.grad(squares)(x)
        uphill, state = opt.update(g, state, x)
        length = (g @ uphill) / (uphill @ (GRAM @ uphill))
        return (optax.apply_updates(x, -length * uphill), state), None

    with jax.default_matmul_precision("highest"):
        x0 = jnp.asarray(ZEROS, dtype)
        return jax.lax.scan(step, (x0, opt.init(x0)), length=16)[0][0], BEST


def reverse_derivative(dtype: str) -> Pair:
    def solution(b: jax.Array) -> jax.Array:
        return cgjax.minimize(squares, ZEROS.astype(dtype), (b,)).x

    return jax.jit(jax.jacrev(solution))(B.astype(dtype)), PSEUDOINVERSE


def root_derivative(dtype: str) -> Pair:
    def solution(goal: jax.Array) -> jax.Array:
        return cgjax.root(lambda x: GRAM @ x + jnp.sinh(x) - goal, ZEROS.astype(dtype)).x

    goal = (GRAM @ BEST + np.sinh(BEST)).astype(dtype)
    return jax.jit(jax.jacfwd(solution))(goal), np.linalg.inv(GRAM + np.diag(np.cosh(BEST)))


def constrained_derivative(dtype: str) -> Pair:
    def solution(total: jax.Array) -> jax.Array:
        row = {"type": "eq", "fun": lambda x: jnp.sum(x) - total}
        return cgjax.minimize(squares, ZEROS.astype(dtype), constraints=row).x

    direction = np.linalg.solve(GRAM, np.ones(16))
    return jax.jit(jax.jacfwd(solution))(np.ones((), dtype)), direction / direction.sum()


CHECKS: dict[str, Callable[[str], Pair]] = {
    "L-BFGS": linear_fit,
    "CG": functools.partial(linear_fit, method="CG"),
    "BFGS": functools.partial(linear_fit, method="BFGS"),
    "Newton-CG": functools.partial(linear_fit, method="Newton-CG"),
    "Method": own_method,
    "compare": comparison,
    "on_host and history": rosenbrock,
    "complex unknowns": complex_unknowns,
    "convolution": convolution,
    "bounds": bounds,
    "l1": l1,
    "constraints": constraints,
    "manifolds": all_manifolds,
    "multistart": multistart,
    "vmap": batch,
    "solver and restore_state": checkpoint,
    "dense root": dense_root,
    "large root": large_root,
    "least_squares": least_squares,
    "curve_fit": curve_fit,
    "scipy_method": scipy_method,
    "nonlinear_cg": optax_line_search,
    "scale_by_conjugate_gradient": optax_direction,
    "derivative of a minimum": reverse_derivative,
    "derivative of a root": root_derivative,
    "derivative with constraints": constrained_derivative,
}
