"""A library that is broken skips its own tests, and can take no other test with it."""

import pathlib
import re

import pytest

from tests.clients.importing import import_or_skip

ROOT = pathlib.Path(__file__).parents[2]
CLIENTS = "chex|diffrax|equinox|flax|lineax|numpyro|optimistix|orbax"


@pytest.mark.parametrize("error", ["ImportError", "AttributeError", "RuntimeError"])
def test_any_failure_to_import_is_a_skip_with_its_reason(error, tmp_path, monkeypatch):
    (tmp_path / "broken.py").write_text(f"raise {error}('made for another JAX')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(pytest.skip.Exception, match=f"broken .*{error}.*made for another JAX"):
        import_or_skip("broken")


def test_no_test_or_example_needs_a_client_to_load():
    for path in (*ROOT.glob("tests/**/*.py"), *ROOT.glob("examples/*.py")):
        assert not re.search(rf"^(from|import) ({CLIENTS})\b", path.read_text(), re.M), path
