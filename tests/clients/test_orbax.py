"""States saved and restored with Orbax."""

import shutil

import pytest

import cgjax
from tests.clients.importing import import_or_skip
from tests.problems import ROSENBROCK_START, rosenbrock
from tests.stored import CASES, FOLDER, VERSIONS, latest, restored
from tests.trees import assert_equal

checkpoint = import_or_skip("orbax.checkpoint")

SOLVER = cgjax.solver(rosenbrock)


def stepped(state, steps):
    for _ in range(steps):
        state = SOLVER.step(state)
    return state


def test_checkpoint_resumes_exactly(tmp_path):
    start = SOLVER.init(ROSENBROCK_START)
    with checkpoint.StandardCheckpointer() as checkpointer:
        checkpointer.save(tmp_path / "five", stepped(start, 5))
        checkpointer.wait_until_finished()
        loaded = checkpointer.restore(tmp_path / "five", cgjax.solver(rosenbrock).init([0, 0]))
    assert_equal(stepped(loaded, 5), stepped(start, 10))
    assert SOLVER.result(stepped(start, 10)).nit == 10


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("name", CASES)
def test_a_stored_checkpoint_gives_the_same_state_as_numpy(name, version, tmp_path):
    shutil.unpack_archive(FOLDER / version / f"{name}-orbax.zip", tmp_path)
    with checkpoint.StandardCheckpointer() as checkpointer:
        saved = checkpointer.restore(tmp_path / "state")
    assert_equal(cgjax.restore_state(saved, latest(name)), restored(name, version, latest))
