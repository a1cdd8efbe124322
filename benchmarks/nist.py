"""Correct digits of `curve_fit` on NIST's regressions, from both of their starts.

python -m benchmarks.nist
"""

import jax
import numpy as np

import cgjax
from benchmarks.ledger import print_table
from benchmarks.problems.nist import regressions

CERTIFIED_DIGITS = 11


def digits(found: np.ndarray, certified: np.ndarray) -> float:
    """The fewest correct digits in any entry."""
    error = np.nan_to_num(np.abs(found / certified - 1).max(), nan=1)
    return float(-np.log10(np.clip(error, 10.0**-CERTIFIED_DIGITS, 1)))


def main() -> None:
    """Print the table."""
    jax.config.update("jax_enable_x64", True)
    rows = {}
    for name, own in regressions().items():
        fits = [cgjax.curve_fit(own.model, own.x, own.y, start) for start in own.starts]
        rows[name] = [digits(popt, own.certified) for popt, _ in fits]
        rows[name].append(digits(np.sqrt(np.diag(fits[1][1])), own.deviations))
    table = np.array([*rows.values()])
    rows |= {"Mean": table.mean(0), "Least": table.min(0)}
    header = ["Regression", "From start 1", "From start 2", "Standard errors"]
    print_table(header, [[name, *(f"{v:.1f}" for v in row)] for name, row in rows.items()])


if __name__ == "__main__":
    main()
