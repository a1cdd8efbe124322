"""Each recipe of the manual runs alone, and checks its own answer."""

import sys

import jax
import pytest

from benchmarks.problems import cutest
from tests.clients.importing import import_or_skip
from tests.manual import RECIPES, python_blocks

LIBRARIES = {
    "A global fit with its report": "numpy",
    "A rule of your own, with its profile": "sif2jax",
    "An Equinox model": "equinox",
    "A Flax NNX model": "flax.nnx",
    "A diffrax fit and its derivative": "diffrax",
    "A NumPyro MAP estimate with its Laplace covariance": "numpyro",
    "SciPy's basinhopping": "scipy.optimize",
}
INTRODUCTION, *SECTIONS = RECIPES.read_text().split("\n## ")
TEXTS = dict(section.split("\n", 1) for section in SECTIONS)


def test_every_block_belongs_to_a_recipe_that_is_run():
    assert list(TEXTS) == list(LIBRARIES) and not python_blocks(INTRODUCTION)


@pytest.mark.parametrize("title", LIBRARIES, ids=LIBRARIES.get)
def test_recipe(title, default_promotion, float32_at_first, monkeypatch):
    (block,) = python_blocks(TEXTS[title])
    assert "\nassert " in block
    if LIBRARIES[title] == "sif2jax":
        # The top package builds every family, which takes minutes. The recipe needs only one.
        with jax.enable_x64(True):
            problems = cutest.family("_unconstrained_minimisation")
        monkeypatch.setattr(sys.modules["sif2jax"], "cutest", problems, raising=False)
    import_or_skip(LIBRARIES[title])
    exec(compile(block, RECIPES.name, "exec"), {"__name__": "manual"})
