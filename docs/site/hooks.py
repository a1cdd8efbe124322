"""MkDocs hooks that make a site of pages written for GitHub.

The README becomes the home page, each linked file outside docs/ becomes a page under source/, and
`math` blocks become MathML, which a browser shows without a script. On the page of examples, each
example's code is read from its file and set beside its picture.
"""

import os
import pathlib
import re
from typing import Any

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = pathlib.Path(__file__).resolve().parents[2]
DOCS, README = ROOT / "docs", ROOT / "README.md"
LINK_TARGET = re.compile(r"(?<=\]\()[^)#:\s]+(?=[)#])")
# A link to an example that stands alone in its paragraph, and the picture that follows it, if any.
EXAMPLE = re.compile(
    r"^(?P<link>\[`(?P<file>examples/\w+\.py)`\]\(\S+\))$(\n\n(?P<picture>!\[.*))?", re.MULTILINE
)
FULL_WIDTH = "---\nhide: [navigation, toc]\n---\n"
UNSEARCHED = "---\nsearch:\n  exclude: true\n---\n"
LANGUAGES = {".py": "python", ".cff": "yaml", ".toml": "toml", ".yml": "yaml"}


def on_config(config: MkDocsConfig) -> None:
    """Render `math` blocks."""
    fence = {"name": "math", "class": "formula", "format": _formula}
    config.mdx_configs.setdefault("pymdownx.superfences", {})["custom_fences"] = [fence]


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Add the README and all that pages link to, and point the links at those pages."""
    waiting = [README, *(DOCS / file.src_uri for file in files.documentation_pages())]
    known = set(waiting)
    while waiting:
        path = waiting.pop()
        text, linked = _page(path)
        if (file := files.get_file_from_path(_address(path))) is None:
            files.append(File.generated(config, _address(path), content=text))
        else:
            file.content_string = text
        waiting += {other for other in linked - known if not other.is_relative_to(DOCS)}
        known |= linked


def _formula(source: str, language: str, css_class: str, *_: Any, **__: Any) -> str:
    return f'<div class="{css_class}">{convert(source, display="block")}</div>'


def _address(path: pathlib.Path) -> str:
    """Where a file of the repository lies among the site's sources."""
    if path == README:
        return "index.md"
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    return f"source/{path.relative_to(ROOT).as_posix().lstrip('.').removesuffix('.md')}.md"


def _page(path: pathlib.Path) -> tuple[str, set[pathlib.Path]]:
    """The file as a page of the site, and the files that it links to."""
    text, linked = path.read_text(encoding="utf-8"), set[pathlib.Path]()
    if path.suffix != ".md":
        title, language = path.relative_to(ROOT).as_posix(), LANGUAGES.get(path.suffix, "text")
        return f"{UNSEARCHED}# `{title}`\n\n````{language}\n{text}````\n", linked

    def relink(match: re.Match[str]) -> str:
        target = (path.parent / match[0]).resolve()
        if not target.is_file():
            return match[0]  # MkDocs reports it
        linked.add(target)
        here = pathlib.PurePath(_address(path)).parent
        return os.path.relpath(_address(target), here).replace(os.sep, "/")

    text = LINK_TARGET.sub(relink, text)
    if path == DOCS / "examples.md":
        text = FULL_WIDTH + EXAMPLE.sub(_code_beside_picture, text)
    return text, linked


def _code_beside_picture(example: re.Match[str]) -> str:
    if not (path := ROOT / example["file"]).is_file():
        return example[0]  # MkDocs reports it
    code = path.read_text(encoding="utf-8")
    parts = [
        example["link"],
        '<div class="example" markdown>',
        f"````python\n{code}````",
        example["picture"] or "",
        "</div>",
    ]
    return "\n\n".join(parts)
