"""`l1=` beside JAXopt's FISTA for calls, and scikit-learn for the answer.

Both solvers start from zero and stop at a 2-norm of 1e-6: FISTA that of its proximal residual, and
cgjax that of the subgradient, which is no smaller.
"""

import argparse
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import gmean
from sklearn import datasets, linear_model, preprocessing

import cgjax
from benchmarks.ledger import Ledger, print_table

with warnings.catch_warnings(action="ignore"):  # that it is no longer maintained
    import jaxopt

TOL = 1e-6
FRACTIONS = (0.1, 0.01)  # of the least weight at which every coefficient is zero


class Regression(NamedTuple):
    """Least squares or, with labels of 0 and 1, logistic regression."""

    name: str
    x: np.ndarray
    y: np.ndarray
    logistic: bool

    def loss(self, coefficients: jax.Array) -> jax.Array:
        """The mean loss, without the penalty."""
        z = self.x @ coefficients
        return jnp.mean(jax.nn.softplus(z) - self.y * z if self.logistic else (z - self.y) ** 2 / 2)

    def answer(self, weight: float) -> np.ndarray:
        """scikit-learn's coefficients."""
        shared = {"fit_intercept": False, "tol": 1e-11, "max_iter": 10**6}
        model = linear_model.Lasso(weight, **shared)
        if self.logistic:
            model = linear_model.LogisticRegression(
                C=1 / (weight * len(self.y)),
                l1_ratio=1,
                solver="liblinear",
                random_state=0,
                **shared | {"tol": 1e-9},
            )
        return model.fit(self.x, self.y).coef_.ravel()


def regressions() -> Iterator[Regression]:
    """Standardised real data, and random designs with more features than samples."""
    scale, rng = preprocessing.scale, np.random.default_rng(0)
    x, y = datasets.load_diabetes(return_X_y=True)
    yield Regression("diabetes", scale(x), scale(y), False)
    products = preprocessing.PolynomialFeatures(include_bias=False).fit_transform(scale(x))
    products = np.delete(products, 20, axis=1)  # the square of a binary feature repeats it
    yield Regression("diabetes, quadratic", scale(products), scale(y), False)
    for name, correlation in (("independent", 0.0), ("correlated", 0.9)):
        x = rng.normal(size=(200, 1000))
        for column in range(1, 1000):
            x[:, column] = (
                correlation * x[:, column - 1] + np.sqrt(1 - correlation**2) * x[:, column]
            )
        signal = x[:, ::50] @ rng.normal(size=20)
        yield Regression(f"{name} 200 × 1000", x, scale(signal + rng.normal(size=200)), False)
    yield Regression(
        "correlated 200 × 1000, logistic", x, 1.0 * (signal > rng.logistic(size=200)), True
    )
    x, y = datasets.load_breast_cancer(return_X_y=True)
    yield Regression("breast cancer, logistic", scale(x), 1.0 * y, True)
    x, y = datasets.load_digits(return_X_y=True)
    yield Regression("odd digits, logistic", scale(x), y % 2.0, True)


def measure(problem: Regression) -> list[dict[str, float]]:
    """For each weight, the calls of each solver, and how cgjax's answer differs."""
    zero, records = jnp.zeros(problem.x.shape[1]), []
    fista = jaxopt.ProximalGradient(problem.loss, jaxopt.prox.prox_lasso, tol=TOL, maxiter=10**5)
    for fraction in FRACTIONS:
        weight = fraction * float(jnp.abs(jax.grad(problem.loss)(zero)).max())
        fit = cgjax.minimize(problem.loss, zero, l1=weight, tol=TOL, options={"norm": 2})
        assert fit.success
        answer = problem.answer(weight)
        records.append(
            {
                "support": int(np.count_nonzero(answer)),
                "fista": int(fista.run(zero, weight).state.iter_num),
                "cgjax": int(fit.njev),
                "other zeros": int(np.sum((fit.x == 0) != (answer == 0))),
                "error": float(np.abs(fit.x - answer).max()),
            }
        )
    return records


def main() -> None:
    """Print a row for each problem and weight."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--resume", action="store_true")
    jax.config.update("jax_enable_x64", True)
    ledger, rows, ratios = Ledger("sparsity", parser.parse_args().resume), [], []
    for problem in regressions():
        if (problem.name, "all") not in ledger:
            ledger[problem.name, "all"] = {"records": measure(problem)}
        for fraction, r in zip(FRACTIONS, ledger[problem.name, "all"]["records"], strict=True):
            ratios.append(r["cgjax"] / r["fista"])
            counts = r["support"], r["fista"], r["cgjax"], f"{ratios[-1]:.2f}", r["other zeros"]
            rows.append([problem.name, fraction, *counts, f"{r['error']:.0e}"])
    rows.append(["Geometric mean", "", "", "", "", f"{gmean(ratios):.2f}", "", ""])
    columns = ["Problem", "λ/λmax", "Nonzeros", "FISTA's steps", "cgjax's calls", "Ratio"]
    print_table([*columns, "Zeros that differ", "Largest difference"], rows)


if __name__ == "__main__":
    main()
