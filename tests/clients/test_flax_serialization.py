"""States saved and restored with `flax.serialization`."""

import pytest

import cgjax
from tests.clients.importing import import_or_skip
from tests.problems import ROSENBROCK_START, quadratic
from tests.stored import CASES, VERSIONS, latest, restored
from tests.trees import assert_equal

serialization = import_or_skip("flax.serialization")

SOLVER = cgjax.solver(quadratic, method="fr", tol=1e-9)


def test_a_state_resumes_from_bytes():
    start = SOLVER.init(ROSENBROCK_START)
    state = SOLVER.step(start)
    loaded = serialization.from_bytes(start, serialization.to_bytes(state))
    assert SOLVER.result(loaded).nit == 1
    assert_equal(SOLVER.step(loaded), SOLVER.step(state))


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("name", CASES)
def test_a_state_dictionary_gives_the_same_state(name, version):
    expected = restored(name, version, latest)
    assert_equal(cgjax.restore_state(serialization.to_state_dict(expected), latest(name)), expected)
