"""Lets the model of a fit read a table of data by the names of its columns."""

from typing import Any

import jax
import numpy as np

from cgjax.core.integers import as_float_if_oversize
from cgjax.staging.args import TracerFriendly


class Columns(TracerFriendly):
    """The numeric columns of a DataFrame as a float matrix, which also has each column by name.

    A pandas Series cannot be multiplied by a traced array, so the columns are NumPy arrays.
    """

    _named: dict[Any, np.ndarray]

    @classmethod
    def of(cls, named: dict[Any, np.ndarray]) -> "Columns":
        numeric = [column for column in named.values() if column.dtype.kind in "biufc"]
        matrix = np.stack(numeric, -1) if numeric else np.zeros((0, 0))
        table = (matrix if matrix.dtype.kind in "fc" else matrix.astype(float)).view(cls)
        table._named = {
            name: as_float_if_oversize(column).view(TracerFriendly)
            for name, column in named.items()
        }
        return table

    def __getitem__(self, key: Any) -> Any:
        named = self.__dict__.get("_named", {})
        if isinstance(key, str):
            return named[key]
        if isinstance(key, list) and key and all(isinstance(name, str) for name in key):
            return Columns.of({name: named[name] for name in key})
        return self.values[key]

    def __getattr__(self, name: str) -> Any:
        if name not in self.__dict__.get("_named", {}):
            raise AttributeError(f"xdata has no column or attribute {name!r}.")
        return self[name]

    @property
    def values(self) -> TracerFriendly:
        """The matrix alone, as pandas names it."""
        return self.view(TracerFriendly)

    def to_numpy(self) -> TracerFriendly:
        """The same as `values`."""
        return self.values


def named_columns(table: Any) -> dict[Any, np.ndarray] | None:
    """The columns of a DataFrame or a structured array, or None for anything else."""
    if isinstance(table, jax.Array):
        return None
    names = getattr(table, "columns", None) if hasattr(table, "__array__") else None
    names = table.dtype.names if isinstance(table, np.ndarray) else names
    return None if names is None else {name: np.asarray(table[name]) for name in names}
