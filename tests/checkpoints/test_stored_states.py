"""States stored by earlier releases still resume. Never regenerate the files in `states/`."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import cgjax
from cgjax.checkpoints.storage import FORMAT_VERSION
from tests.problems import ROSENBROCK_START, rosenbrock
from tests.stored import (
    CASES,
    FOLDER,
    LARGE,
    STEPS,
    VERSIONS,
    Stepped,
    fresh,
    loss,
    named,
    restored,
)
from tests.trees import assert_equal, assert_same_types


def assert_descends(name, state):
    case = CASES[name]
    value = jax.vmap(loss) if name == "batch" else loss
    assert (value(case.point(case.step(state))) < value(case.point(state))).all()


@pytest.mark.parametrize("name", CASES)
def test_the_present_format_is_as_stored(name):
    """If this fails, the state has changed: raise the format, and migrate the old one."""
    with np.load(FOLDER / str(FORMAT_VERSION) / f"{name}.npz") as saved:
        assert_same_types(dict(saved), named(fresh(name)))


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("name", CASES)
def test_a_state_resumes_whole(name, version):
    state = restored(name, version)
    arrays = list(named(state).values())
    with np.load(FOLDER / version / f"{name}.npz") as saved:
        # The migration of format 1 rescales its diagonal, which the next test checks.
        # Format 4 also held the work space of a linear solve, which was not in use.
        kept = [v for k, v in saved.items() if "diagonal" not in k and "-newton-" not in k]
        vectors = [v for v in kept if v.ndim > (name == "batch")]
    for vector in vectors:
        assert any(np.array_equal(vector, array, equal_nan=True) for array in arrays)
    assert_descends(name, state)


def test_the_stored_pairs_give_the_stored_direction():
    for name, prefix in (("default", "loop"), ("four-pairs", "loop"), ("optax-default", "cg")):
        state = restored(name)
        arrays = state.arrays if prefix == "loop" else state["opt"][1].arrays
        arrays = {name.replace("stepper-", ""): leaf for name, leaf in arrays.items()}

        def joined(key, arrays=arrays, prefix=prefix):
            return np.concatenate([arrays[f"{prefix}-{key}-{block}"] for block in (0, 1)], -1)

        w, y, s_y = joined("descent-w"), joined("descent-y"), arrays[f"{prefix}-descent-s_y"]
        shear = np.eye(7) - y.T @ w
        inverse = (
            shear.T @ np.diag(joined("descent-scaling-diagonal")) @ shear + w.T @ np.diag(s_y) @ w
        )
        free = joined("search-d") != 0
        direction = -inverse @ np.where(free, joined("iterate-g"), 0)
        np.testing.assert_allclose(direction[free], joined("search-d")[free], rtol=1e-9)
        np.testing.assert_allclose(
            inverse @ joined("descent-latest-y"), joined("descent-latest-s"), atol=1e-14
        )


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("name", CASES)
def test_every_container_gives_the_same_state(name, version, tmp_path):
    expected, like = restored(name, version), fresh(name)
    unpickled = pickle.loads((FOLDER / version / f"{name}.pickle").read_bytes())
    leaves = jax.tree.leaves(unpickled)
    np.savez(tmp_path / "numbered.npz", *leaves)
    with np.load(tmp_path / "numbered.npz") as numbered:
        for saved in (unpickled, leaves, numbered):
            assert_equal(cgjax.restore_state(saved, like), expected)
    for today in (expected, jax.tree.leaves(expected)):
        assert_equal(cgjax.restore_state(today, like), expected)


@pytest.mark.parametrize("name", ["default", "optax-prp", "optax-direction"])
def test_an_unpickled_state_needs_no_restoring(name):
    state = pickle.loads((FOLDER / "1" / f"{name}.pickle").read_bytes())
    if isinstance(CASES[name], Stepped):
        result = CASES[name].solver.result(state)
        assert result.nit == STEPS
        np.testing.assert_array_equal(result.aux["head"], result.x["head"])
    assert_descends(name, state)


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("name", ["default", "four-pairs", "preconditioned"])
def test_a_restored_solve_goes_on_to_the_minimum(name, version):
    case, state = CASES[name], restored(name, version)
    while (result := case.solver.result(state)).status == cgjax.Status.RUNNING:
        state = case.step(state)
    assert result.success and result.method == ("CG" if name == "preconditioned" else "L-BFGS")


@pytest.mark.parametrize("version", VERSIONS)
def test_a_restored_optax_loop_goes_on_to_the_minimum(version):
    state = restored("optax-default", version)
    assert optax.tree.get(state["opt"], "count") == STEPS
    for _ in range(70):
        state = CASES["optax-default"].step(state)
    assert np.abs(optax.tree.get(state["opt"], "grad")["tail"]).max() < 1e-8


def test_states_of_two_unknowns():
    plain = {"method": "nazareth", "tol": 1e-6, "bounds": (-5, 5), "history": True, "maxiter": 200}
    x0 = jnp.asarray(ROSENBROCK_START)
    for name, keywords in (("solver", {}), ("solver-plain", plain)):
        solver = cgjax.solver(rosenbrock, **keywords)
        state = cgjax.restore_state(np.load(FOLDER / f"{name}-1.npz"), solver.init(x0))
        assert solver.result(state).nit == 5
        for _ in range(200):
            state = solver.step(state)
        np.testing.assert_allclose(solver.result(state).x, 1, atol=1e-5)
    direction = optax.chain(cgjax.scale_by_conjugate_gradient(), optax.scale(-1e-4))
    for name, opt in (
        ("nonlinear_cg", cgjax.nonlinear_cg()),
        ("scale_by_conjugate_gradient", direction),
    ):
        _, state = cgjax.restore_state(np.load(FOLDER / f"{name}-1.npz"), (x0, opt.init(x0)))
        assert optax.tree.get(state, "count") == 5


@pytest.mark.parametrize("version", VERSIONS)
def test_a_large_solve_goes_on(version):
    """Formats 3 and 4 hold a mean of the iterates at this size."""
    solver, like = LARGE, LARGE.init(np.zeros(1200))
    unpickled = pickle.loads((FOLDER / version / "large.pickle").read_bytes())
    restored = cgjax.restore_state(jax.tree.leaves(unpickled), like)
    assert_equal(cgjax.restore_state(unpickled, like), restored)
    state = solver.step(unpickled)
    assert_equal(state.arrays, solver.step(restored).arrays)
    assert solver.result(state).nit == 6 and state.version == FORMAT_VERSION
    while (result := solver.result(state)).status == cgjax.Status.RUNNING:
        state = solver.step(state)
    np.testing.assert_allclose(result.x, 1, atol=1e-8)


def test_a_state_of_other_settings_is_refused():
    leaves = jax.tree.leaves(fresh("default"))
    with pytest.raises(ValueError, match="other settings"):
        cgjax.restore_state(fresh("preconditioned"), fresh("default"))
    with pytest.raises(ValueError, match="more leaves"):
        cgjax.restore_state([*leaves, 0], fresh("default"))
    with pytest.raises(ValueError, match="shape"):
        cgjax.restore_state([np.stack([leaf] * 2) for leaf in leaves], fresh("default"))
    with pytest.raises(ValueError, match="Upgrade cgjax"):
        cgjax.restore_state([leaves[0] + 1, *leaves[1:]], fresh("default"))
