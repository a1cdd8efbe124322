"""Records of runs, kept as they come so that a long benchmark can be resumed."""

import json
import pathlib
from collections.abc import Sequence
from typing import Any

RESULTS = pathlib.Path(__file__).parent / "results"


class Ledger:
    """A dictionary from (problem, solver) to a record, with a file of JSON lines behind it."""

    def __init__(self, name: str, resume: bool) -> None:
        RESULTS.mkdir(exist_ok=True)
        self._path = RESULTS / f"{name}.jsonl"
        if not (resume and self._path.exists()):
            self._path.write_text("")
        rows = map(json.loads, self._path.read_text().splitlines())
        self._records = {(row["problem"], row["solver"]): row for row in rows}

    def __contains__(self, key: tuple[str, str]) -> bool:
        return key in self._records

    def __getitem__(self, key: tuple[str, str]) -> dict[str, Any]:
        return self._records[key]

    def __setitem__(self, key: tuple[str, str], record: dict[str, Any]) -> None:
        self._records[key] = {"problem": key[0], "solver": key[1], **record}
        with self._path.open("a") as file:
            print(json.dumps(self._records[key]), file=file)


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    """Print a Markdown table."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
