"""The manual against the code. Every Python block runs; the blocks of a page share their names."""

import inspect
import pkgutil
import re

import pytest

import cgjax
from tests.clients.importing import import_or_skip
from tests.manual import DOCS, RECIPES, ROOT, python_blocks

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(DOCS.rglob("*.md"))]
# On these pages, the comment after a `print` is its output.
SHOWS_OUTPUT = [ROOT / "README.md", DOCS / "tutorial.md"]


def public_names(module):
    for name in module.__all__:
        thing = getattr(module, name)
        yield from public_names(thing) if inspect.ismodule(thing) else [(name, thing)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_page(page, default_promotion, float32_at_first, capsys):
    text, names = page.read_text(), {"__name__": "manual"}
    if page.name == "preconditioning.md":
        import_or_skip("asdex")
    # The recipes need other libraries, so `tests/clients` runs them one by one.
    for block in [] if page == RECIPES else python_blocks(text):
        exec(compile(block, page.name, "exec"), names)
        printed = capsys.readouterr().out.splitlines()
        if page in SHOWS_OUTPUT and (
            shown := re.findall(r"^print\(.*  # (.*)", block, re.MULTILINE)
        ):
            assert printed == shown
    for target in re.findall(r"\]\(([^)#:]+)[)#]", text):
        assert (page.parent / target).exists(), target


def test_every_example_is_on_the_page_of_examples():
    # The site puts the code under a link of this form.
    shown = re.findall(r"^\[`examples/(\S+)`\]\S+$", (DOCS / "examples.md").read_text(), re.M)
    assert sorted(shown) == sorted(file.name for file in (ROOT / "examples").glob("*.py"))


def test_every_status_is_on_the_page_of_statuses():
    rows = re.findall(r"^\| `(\w+)` \| (\S+) \|", (DOCS / "statuses.md").read_text(), re.MULTILINE)
    assert {name: int(code.replace("−", "-")) for name, code in rows} == cgjax.Status.__members__


def test_every_public_name_is_in_the_reference():
    text = "".join(page.read_text() for page in (DOCS / "reference").glob("*.md"))
    entries = [pkgutil.resolve_name(path) for path in re.findall(r"^::: (\S+)", text, re.MULTILINE)]
    assert [name for name, thing in public_names(cgjax) if thing not in entries] == []


def test_every_named_method_is_on_the_page_of_methods():
    names = re.findall(r'`"?([\w+-]+)"?`', (DOCS / "methods.md").read_text().lower())
    assert set(cgjax.methods.NAMED) <= set(names)


def test_entry_points_document_every_argument():
    for name in cgjax.__all__:
        if inspect.isfunction(function := getattr(cgjax, name)):
            documented = re.findall(r"^    \**(\w+): ", inspect.getdoc(function), re.MULTILINE)
            assert documented == list(inspect.signature(function).parameters), name


def test_the_manual_is_short():
    assert (
        sum(len(page.read_text().split()) for page in PAGES if page.is_relative_to(DOCS)) <= 30_000
    )


def test_citation_has_the_version():
    assert f"\nversion: {cgjax.__version__}\n" in (ROOT / "CITATION.cff").read_text()
