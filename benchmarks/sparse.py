"""What `preconditioner="sparse"` gains: in control, on a fine grid, in a fit and on CUTEst.

python -m benchmarks.sparse [--resume] [PART ...]

No time includes compiling. Solves are under `jit`, except on CUTEst.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize
import scipy.sparse
from tqdm import tqdm

import cgjax
from benchmarks.constrained import stop_after
from benchmarks.contenders import BUDGET, TOLERANCE, Run, cg_descent
from benchmarks.evaluations import assess
from benchmarks.ledger import Ledger, print_table
from benchmarks.problems import cutest, sparse
from benchmarks.problems.sparse import INTERVALS

LIMITS = np.tile([sparse.MOST_FORCE, *[np.inf] * 4], (INTERVALS, 1))
# The loop of control has this many steps, after each of which the state is disturbed this much.
STEPS, DISTURBANCE = 30, 0.01
BATCH = 256
# A solve on CUTEst is stopped this many seconds after its first step.
SECONDS = 10


def timed(function: Callable[..., Any], *arguments: Any, repeats: int = 3) -> tuple[Any, float]:
    """The result, and the least time of some calls that follow a first."""
    seconds = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        result = jax.block_until_ready(function(*arguments))
        seconds.append(time.perf_counter() - start)
    return result, min(seconds[1:] or seconds)


def plan_from(
    present: jax.Array, guess: jax.Array, multipliers: Any, tol: float | None = TOLERANCE
) -> cgjax.Result:
    """The best plan of the swing-up from the present state."""
    return cgjax.minimize(
        sparse.swing_up_cost,
        guess,
        bounds=(-LIMITS, LIMITS),
        constraints={"type": "eq", "fun": sparse.swing_up_defects, "args": (present,)},
        multipliers=multipliers,
        preconditioner="sparse",
        tol=tol,
    )


def ipopt_planner(is_warm: bool) -> Callable[..., Any]:
    """IPOPT with exact Hessians on the same problem. If warm, it keeps near the given point."""
    import casadi

    plan, present = casadi.SX.sym("plan", 5, INTERVALS), casadi.SX.sym("present", 4)
    before, cost, defects = casadi.horzcat(present, plan[1:, :-1]), 0, []
    for k in range(INTERVALS):
        force, state = plan[0, k], plan[1:, k]
        cost += casadi.dot(state**2, sparse.STATE_WEIGHTS) + sparse.FORCE_WEIGHT * force**2
        defects.append(state - sparse.cart_pole_step(before[:, k], force, casadi, casadi.vcat))
    cost = sparse.SECONDS * (cost + sparse.END_WEIGHT * casadi.sumsqr(plan[1:, -1]))
    options = {"tol": TOLERANCE, "print_level": 0, "sb": "yes"}
    if is_warm:
        options |= {"warm_start_init_point": "yes", "mu_init": 1e-4}
    problem = {"x": casadi.vec(plan), "p": present, "f": cost, "g": casadi.vcat(defects)}
    solver = casadi.nlpsol("planner", "ipopt", problem, {"ipopt": options, "print_time": False})
    fixed = {"lbx": -LIMITS.ravel(), "ubx": LIMITS.ravel(), "lbg": 0, "ubg": 0}
    return lambda given: (solver(**fixed, **given), solver.stats()["iter_count"])


def shifted(rows: Any) -> np.ndarray:
    """A plan, or its multipliers, one interval later."""
    rows = np.reshape(rows, (INTERVALS, -1))
    return np.concatenate([rows[1:], rows[-1:]])


def first_plan() -> tuple[cgjax.Result, float]:
    """The plan from rest, with the angle guessed to fall evenly, and the time that it takes."""
    guess = np.zeros((INTERVALS, 5))
    guess[:, 2] = np.linspace(np.pi, 0, INTERVALS)
    return timed(jax.jit(plan_from), sparse.HANGING, guess, None, repeats=1)


def control(_: bool) -> None:
    """Receding-horizon control. Both solvers start each step from the last plan, shifted."""
    (result, cold), random = first_plan(), np.random.default_rng(0)
    print(f"From rest: {result.nit} steps, {cold:.2f} s")
    ours, peers = jax.jit(plan_from), {"IPOPT": False, "IPOPT, with multipliers": True}
    peers = {name: ipopt_planner(is_warm) for name, is_warm in peers.items()}
    theirs, _ = peers["IPOPT"]({"p": sparse.HANGING, "x0": np.ravel(result.x)})
    runs: dict[str, list[Any]] = {name: [] for name in ("cgjax", *peers)}
    for _ in range(STEPS):
        present = np.asarray(result.x[0, 1:]) + DISTURBANCE * random.normal(size=4)
        guess, multipliers = shifted(result.x), (shifted(result.multipliers[0]),)
        result, seconds = timed(ours, present, guess, multipliers)
        runs["cgjax"].append([result.nit, seconds, result.fun if result.success else np.nan])
        given = {"p": present, "x0": guess.ravel()}
        given |= {f"{name}0": shifted(theirs[name].full()).ravel() for name in ("lam_x", "lam_g")}
        for name, peer in peers.items():
            (theirs, steps), seconds = timed(peer, given, repeats=1)
            runs[name].append([steps, seconds, float(theirs["f"])])
    rows = []
    for name, found in runs.items():
        steps, seconds, values = np.array(found, float).T
        times = (f"{1e3 * f(seconds):.0f}" for f in (np.median, np.mean, np.max))
        rows.append([name, np.median(steps), *times, f"{values.mean():.4f}"])
    print_table(["Warm step", "Steps", "Median ms", "Mean ms", "Worst ms", "Mean f"], rows)


def batch(_: bool) -> None:
    """Many disturbed states at once, and the derivative of a later angle in the present one."""
    result, random = first_plan()[0], np.random.default_rng(0)
    guess, multipliers = shifted(result.x), (shifted(result.multipliers[0]),)
    states = np.asarray(result.x[0, 1:]) + DISTURBANCE * random.normal(size=(BATCH, 4))
    many = jax.jit(jax.vmap(lambda state: plan_from(state, guess, multipliers)))
    found, seconds = timed(many.lower(states).compile(), states, repeats=0)
    print(f"{BATCH} under vmap: {found.success.sum()} succeed, in {seconds:.1f} s")

    def later_angle(change: jax.Array) -> jax.Array:
        return plan_from(states[0] + change * np.eye(4)[1], guess, multipliers, 1e-8).x[60, 2]

    both, spacing = jax.jit(jax.value_and_grad(later_angle)), 1e-4
    (_, slope), seconds = timed(both, 0.0, repeats=1)
    difference = (both(spacing)[0] - both(-spacing)[0]) / (2 * spacing)
    print(
        f"Derivative {slope:.6f}, in {seconds:.2f} s with its solve; differences {difference:.6f}"
    )


def grid(_: bool) -> None:
    """Bratu's problem at three sizes, to working precision."""
    rows = []
    for size in (1000, 10_000, 100_000):
        solve = jax.jit(lambda u: cgjax.minimize(sparse.bratu_energy, u, preconditioner="sparse"))
        compiled = solve.lower(np.zeros(size)).compile()
        result, seconds = timed(compiled, np.zeros(size))
        numbers = compiled.memory_analysis().temp_size_in_bytes // (8 * size)
        rows.append([size, result.success, result.nit, f"{1e3 * seconds:.0f}", numbers])
    print_table(["Points", "Success", "Steps", "ms", "Numbers for each point"], rows)


def bundle(_: bool) -> None:
    """A bundle adjustment, until it reaches the cost of SciPy's `trf` and until it ends."""
    scene = sparse.Bundle.random()
    of_camera, of_point = 9 * scene.camera_of[:, None], 3 * scene.point_of[:, None]
    columns = np.hstack([of_camera + np.arange(9), 9 * scene.cameras + of_point + np.arange(3)])
    columns = np.repeat(columns, 2, 0).ravel()
    pattern = scipy.sparse.csr_array(
        (np.ones(len(columns)), (np.arange(len(columns)) // 12, columns))
    )

    def by_scipy() -> Any:
        keywords = {"jac_sparsity": pattern, "x_scale": "jac"}
        return scipy.optimize.least_squares(scene.residuals, scene.x0, args=(np,), **keywords)

    @jax.jit
    def ours(goal: float) -> cgjax.Result:
        def has_reached(intermediate_result: cgjax.Result) -> jax.Array:
            return intermediate_result.cost <= goal

        keywords = {"preconditioner": "sparse", "callback": has_reached}
        return cgjax.least_squares(scene.residuals, scene.x0, **keywords)

    theirs, seconds = timed(by_scipy, repeats=1)
    rows = [["SciPy's trf", theirs.njev, f"{theirs.cost:.5f}", f"{seconds:.1f}"]]
    for name, goal, repeats in (("to that cost", float(theirs.cost), 2), ("to its end", 0.0, 0)):
        result, seconds = timed(ours, goal, repeats=repeats)
        name = f"cgjax, {name}: {cgjax.Status(result.status).name}"
        rows.append([name, result.nit, f"{result.cost:.5f}", f"{seconds:.1f}"])
    print_table([f"{scene.x0.size} unknowns", "Steps", "Cost", "Seconds"], rows)


def _timed_solve(problem: cutest.Problem, preconditioner: str | None) -> dict[str, Any]:
    """A plain call. If it solves the problem, a second one is timed, which compiles nothing."""
    keywords = {"tol": TOLERANCE, "maxiter": BUDGET, "maxfev": BUDGET}

    def solve() -> cgjax.Result:
        own = {"preconditioner": preconditioner, "callback": stop_after(SECONDS)}
        return cgjax.minimize(problem.fun, problem.x0, **keywords, **own)

    try:
        result = solve()
    except TypeError:  # asdex cannot read some operation.
        return {"solved": False, "false_success": False}
    record = assess(problem, Run(result.x, int(result.njev), 0, bool(result.success)))
    return record | ({"seconds": timed(solve, repeats=0)[1]} if record["solved"] else {})


def collection(resume: bool) -> None:
    """CUTEst's unconstrained problems of over 1,000 unknowns, with and without the option."""
    sources, ledger = cutest.unconstrained(), Ledger("sparse", resume)
    names = [name for name, source in sources.items() if source.num_variables() > 1000]
    for name in tqdm(names, unit="problem"):
        problem = cutest.as_problem(sources[name])
        for label, option in (("with", "sparse"), ("without", None)):
            if (name, label) not in ledger:
                ledger[name, label] = _timed_solve(problem, option)
        is_gained = ledger[name, "with"]["solved"] and not ledger[name, "without"]["solved"]
        if is_gained and (name, "CG_DESCENT") not in ledger:
            ledger[name, "CG_DESCENT"] = assess(problem, cg_descent(problem))

    def shown(name: str, label: str) -> str:
        run = ledger[name, label]
        return (
            "false" if run["false_success"] else f"{run['seconds']:.2f}" if run["solved"] else "–"
        )

    rows = [[name, shown(name, "with"), shown(name, "without")] for name in names]
    print_table(["Seconds to solve", "With", "Without"], rows)
    tried = [name for name in names if (name, "CG_DESCENT") in ledger]
    print("CG_DESCENT fails too:", *(n for n in tried if not ledger[n, "CG_DESCENT"]["solved"]))


PARTS = {part.__name__: part for part in (control, batch, grid, bundle, collection)}


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", default=PARTS, metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--resume", action="store_true", help="keep the runs on CUTEst so far")
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in given.parts:
        PARTS[name](given.resume)


if __name__ == "__main__":
    main()
