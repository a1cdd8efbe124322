"""What the steps of a migration share. They work on the arrays of a solve, by their names.

Any array may have leading axes from `vmap`.
"""

from collections.abc import Iterable
from typing import Any

Arrays = dict[str, Any]
# Each row has the beginning of an old name and of a new one. The first that fits applies.
Table = Iterable[tuple[str, str]]


def renamed(arrays: Arrays, table: Table) -> Arrays:
    """The arrays that the table has a name for."""
    found, rows = {}, list(table)
    for name, leaf in arrays.items():
        for before, after in rows:
            if is_under(name, before):
                found[after + name.removeprefix(before)] = leaf
                break
    return found


def unrenamed(names: Iterable[str], table: Table) -> list[str]:
    """The old names of those that the table leads to."""
    return list(renamed(dict.fromkeys(names), ((new, old) for old, new in table)))


def is_under(name: str, *groups: str) -> bool:
    """Whether the name is that of one of these groups of arrays, or of an array within one."""
    return f"{name}-".startswith(tuple(f"{group}-" for group in groups))
