"""Judges a fitted curve in float64, with NumPy and SciPy alone."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from benchmarks.problems.curves import Curve, Family

# A cost counts as the least if it is within this fraction of it, or within its rounding error.
CLOSE = 1e-3
# The residuals are taken to be wrong by this many roundings of their terms.
ROUNDINGS = 4.0
# A standard error may be off by this fraction.
ERROR_OF_ERRORS = 0.1
# A fit has drifted if its terms are this many times as large as those of the true fit.
DRIFT = 1e6


class Verdict(NamedTuple):
    """What is true of one fit.

    Attributes:
        solved: It is a success with a cost as low as that of the minimum beside the truth.
        false: It is a success, but SciPy clearly lowers the cost from there, or it lies on a
            plateau or has drifted, at a higher cost than that minimum's.
        wrong_errors: It is a success with a finite standard error that is off.
        no_errors: It is solved, and a standard error is not finite.
    """

    solved: bool
    false: bool
    wrong_errors: bool
    no_errors: bool


class Oracle:
    """The judge of one curve. Its methods take the free parameters alone."""

    def __init__(self, family: Family, curve: Curve, precision: str) -> None:
        self.family, self.free, self.eps = family, ~curve.fixed, np.finfo(precision).eps
        self.curve = Curve._make(np.float64(field) for field in curve)
        self.best = self.polished(self.curve.truth[self.free])

    def whole(self, p: np.ndarray) -> np.ndarray:
        whole = self.curve.start.astype(p.dtype)
        whole[self.free] = p
        return whole

    def residuals(self, p: np.ndarray) -> np.ndarray:
        values = self.family.predict(np, self.curve.x, self.whole(p))
        return (values - self.curve.y) / self.curve.sigma

    def misfit(self, p: np.ndarray) -> float:
        return float(np.nan_to_num(np.linalg.norm(self.residuals(p)), nan=np.inf))

    def jacobian(self, p: np.ndarray) -> np.ndarray:
        """By complex steps. The groups share no parameter, so one step serves all of them."""
        groups, each = self.family.groups, len(p) // self.family.groups
        steps = 1e-20 * np.where(p == 0, 1e-30, abs(p))
        matrix = np.zeros((groups, len(self.curve.y) // groups, groups, each))
        for j in range(each):
            change = self.residuals(p + 1j * steps * (np.arange(len(p)) % each == j)).imag
            matrix[range(groups), :, range(groups), j] = change.reshape(groups, -1)
        return np.nan_to_num(matrix.reshape(-1, len(p)) / steps, posinf=0, neginf=0)

    def polished(self, p: np.ndarray) -> np.ndarray:
        """Where MINPACK ends from p, with exact derivatives and tight tolerances."""
        tolerances = dict.fromkeys(("ftol", "xtol"), 1e-10)
        keywords = {"Dfun": self.jacobian, "maxfev": 200 if len(p) < 100 else 15, "factor": 0.1}
        found = scipy.optimize.leastsq(self.residuals, p, **keywords, **tolerances)[0]
        return min(p, found, key=self.misfit)

    def polished_by_factors(self, p: np.ndarray) -> np.ndarray:
        """The same in the logarithms of the parameters, in which a valley a·b = c is straight."""

        def jacobian(u: np.ndarray) -> np.ndarray:
            return self.jacobian(p * np.exp(u)) * p * np.exp(u)

        keywords = {"Dfun": jacobian, "diag": np.ones(len(p)), "factor": 0.1, "maxfev": 100}
        u = scipy.optimize.leastsq(lambda u: self.residuals(p * np.exp(u)), 0 * p, **keywords)[0]
        return min(p, p * np.exp(u), key=self.misfit)

    def terms(self, p: np.ndarray) -> float:
        """The size of what the residuals are made of."""
        data = self.curve.y / self.curve.sigma
        return float(np.linalg.norm(abs(self.jacobian(p)) @ abs(p)) + np.linalg.norm(data))

    def is_as_low(self, p: np.ndarray, other: np.ndarray) -> bool:
        """Whether p is as good as `other`, but for the rounding that there would be at `other`."""
        rounding, least = ROUNDINGS * self.eps * self.terms(other), self.misfit(other)
        cross = 2 * rounding * least / len(self.curve.y) ** 0.5
        return self.misfit(p) ** 2 <= (1 + CLOSE) * least**2 + rounding**2 + cross

    def is_on_plateau(self, p: np.ndarray) -> bool:
        """Whether no residual notices if some parameter changes by a part in a hundred."""
        effects = np.linalg.norm(self.jacobian(p) * np.where(p == 0, 1, p), axis=0) / 100
        unseen = np.flatnonzero(effects <= self.eps * self.misfit(p))
        moves = (np.where(np.arange(len(p)) == j, 1.01 * p, p) for j in unseen if p[j])
        here = self.residuals(p)
        return any(
            np.linalg.norm(self.residuals(v) - here) <= self.eps * self.misfit(p) for v in moves
        )

    def standard_errors(self, p: np.ndarray, misfit: float) -> np.ndarray:
        jacobian = self.jacobian(p)
        lengths = np.linalg.norm(jacobian, axis=0)
        if not lengths.all():
            return np.full(len(p), np.inf)
        _, singular, vectors = np.linalg.svd(jacobian / lengths, full_matrices=False)
        scatter = misfit / (len(jacobian) - len(p)) ** 0.5
        return scatter * np.linalg.norm(vectors.T / singular, axis=1) / lengths

    def judge(self, success: bool, popt: Any, pcov: Any) -> Verdict:
        if not success:
            return Verdict(solved=False, false=False, wrong_errors=False, no_errors=False)
        p, errors = np.float64(popt)[self.free], np.sqrt(np.diag(np.float64(pcov)))
        polished, solved = self.polished(p), self.is_as_low(p, self.best)
        false = not self.is_as_low(p, polished)
        if not solved:
            false |= len(p) < 100 and not self.is_as_low(p, self.polished_by_factors(p))
            false |= self.terms(p) > DRIFT * self.terms(self.best)
            false |= self.is_on_plateau(p) and not self.family.is_piecewise
        expected = np.zeros_like(errors)
        expected[self.free] = self.standard_errors(p, self.misfit(polished))
        right = np.isclose(errors, expected, rtol=ERROR_OF_ERRORS, atol=0)
        return Verdict(
            solved=solved and not false,
            false=bool(false),
            wrong_errors=bool((np.isfinite(errors) & ~right).any()),
            no_errors=solved and not np.isfinite(errors).all(),
        )

    def scipy_solves(self) -> bool:
        """Whether SciPy's `curve_fit`, with its defaults, finds the fit from the same start."""
        x, y, sigma, start = self.curve[:4]

        def model(x: np.ndarray, *p: float) -> np.ndarray:
            return self.family.predict(np, x, self.whole(np.array(p)))

        try:
            with warnings.catch_warnings(action="ignore"):
                popt, _ = scipy.optimize.curve_fit(model, x, y, start[self.free], sigma)
        except (RuntimeError, ValueError, np.linalg.LinAlgError):
            return False
        return self.is_as_low(popt, self.best)
