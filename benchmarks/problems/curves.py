"""Random curves as people have them: on offsets, in SI units, as counts, and with poor starts.

A model is written once for NumPy and JAX, which it takes as `xp`. It must be analytic in its
parameters wherever it is smooth, as the judge differentiates it by complex steps.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

POINTS = 60
# The points of each curve in a fit of many curves at once.
POINTS_IN_GROUP = 12
STARTS = ("near", "rough", "ones", "zeros")


class Frame(NamedTuple):
    """The units of one data set: x runs from `origin` over `span`, and y is about `height`."""

    origin: float
    span: float
    height: float

    def at(self, share: float) -> float:
        return self.origin + share * self.span


class Family(NamedTuple):
    """One model.

    Attributes:
        model: (xp, x, *parameters) ↦ y.
        truth: (frame, u) ↦ the parameters, where u(low, high) draws a number.
        position: The index of the parameter that is a place on the x axis, if any.
        takes_offset: Whether x may lie far from zero.
        first: The first sample, as a share of the span. Most families have a sample at zero.
        groups: The number of curves, each with its own parameters, that are fitted as one.
        is_piecewise: Whether the cost has stretches that are flat in exact arithmetic, as where a
            breakpoint lies outside the data. Those are true local minima.
    """

    model: Callable[..., Any]
    truth: Callable[[Frame, Callable[[float, float], float]], list[float]]
    position: int | None = None
    takes_offset: bool = False
    first: float = 0.0
    groups: int = 1
    is_piecewise: bool = False

    @property
    def size(self) -> int:
        return self.groups * len(self.truth(Frame(0, 1, 1), lambda low, high: low))

    def predict(self, xp: Any, x: Any, p: Any) -> Any:
        """The values at x, whose last axis runs over the groups and then over their points."""
        x, p = x.reshape(self.groups, -1), p.reshape(self.groups, -1)
        return self.model(xp, x, *(p[:, i, None] for i in range(p.shape[1]))).ravel()


def _hinge(xp: Any, x: Any, knot: Any) -> Any:
    return xp.where(x > knot.real, x - knot, 0)


def _line(f: Frame, u: Any) -> list[float]:
    slope = u(-1, 1) * f.height / f.span
    return [slope, 2 * f.height - slope * f.origin]


def _parabola(f: Frame, u: Any) -> list[float]:
    bend, vertex = u(1, 3) * f.height / f.span / f.span, f.at(u(0.2, 0.8))
    return [bend, -2 * bend * vertex, f.height + bend * vertex * vertex]


def _peak(f: Frame, u: Any) -> list[float]:
    return [f.height, f.at(u(0.35, 0.65)), u(0.08, 0.15) * f.span]


LINE = Family(lambda xp, x, a, b: a * x + b, _line, takes_offset=True)
DECAY_TO_FLOOR = Family(
    lambda xp, x, a, k, c: a * xp.exp(-k * x) + c,
    lambda f, u: [f.height, u(2, 6) / f.span, u(0.01, 0.5) * f.height],
)
GAUSSIAN = Family(
    lambda xp, x, a, mean, width: a * xp.exp(-(((x - mean) / width) ** 2) / 2), _peak, 1, True
)
MICHAELIS = Family(
    lambda xp, x, top, half: top * (x / (half + x)), lambda f, u: [f.height, u(0.1, 0.5) * f.span]
)
STRETCHED = Family(
    lambda xp, x, a, life, power: a * xp.exp(-((x / life) ** power)),
    lambda f, u: [f.height, u(0.1, 0.3) * f.span, u(0.4, 0.9)],
)
LORENTZIAN = Family(
    lambda xp, x, a, mean, width: a / (1 + ((x - mean) / width) ** 2), _peak, 1, True
)

TUNED = {
    "line": LINE,
    "lifetime": Family(
        lambda xp, x, a, life: a * xp.exp(-(x - x[:, :1]) / life),
        lambda f, u: [f.height, u(0.1, 0.5) * f.span],
        takes_offset=True,
    ),
    "rate": Family(
        lambda xp, x, a, k: a * xp.exp(-k * x), lambda f, u: [f.height, u(1, 6) / f.span]
    ),
    "Michaelis-Menten": MICHAELIS,
    "parabola": Family(lambda xp, x, a, b, c: (a * x + b) * x + c, _parabola, takes_offset=True),
    "decay to a floor": DECAY_TO_FLOOR,
    "Gaussian": GAUSSIAN,
    "logistic": Family(
        lambda xp, x, top, k, middle: top / (1 + xp.exp(-k * (x - middle))),
        lambda f, u: [f.height, u(10, 40) / f.span, f.at(u(0.3, 0.8))],
        2,
        True,
    ),
    "stretched exponential": STRETCHED,
    "Gaussian on a background": Family(
        lambda xp, x, a, mean, width, c: GAUSSIAN.model(xp, x, a, mean, width) + c,
        lambda f, u: [*_peak(f, u), u(0.1, 2) * f.height],
        1,
        True,
    ),
    "two decays": Family(
        lambda xp, x, a, k, b, m: a * xp.exp(-k * x) + b * xp.exp(-m * x),
        lambda f, u: [f.height, u(10, 20) / f.span, u(0.5, 1) * f.height, u(1, 2) / f.span],
    ),
    "broken line": Family(
        lambda xp, x, c, a, b, knot: c + a * (x - x[:, :1]) + b * _hinge(xp, x, knot),
        lambda f, u: [
            f.height,
            u(0, 1) * f.height / f.span,
            u(1, 3) * f.height / f.span,
            f.at(u(0.3, 0.7)),
        ],
        3,
        True,
        is_piecewise=True,
    ),
    "saturation": Family(
        lambda xp, x, a, k: a * (1 - xp.exp(-k * x)), lambda f, u: [f.height, u(2, 6) / f.span]
    ),
    "15 lines": LINE._replace(groups=15),
    "10 Gaussians": GAUSSIAN._replace(groups=10),
    "150 lines": LINE._replace(groups=150),
    "100 decays": DECAY_TO_FLOOR._replace(groups=100),
}
# No constant or rule of the solver was chosen by these.
HELD_BACK = {
    "Arrhenius": Family(
        lambda xp, x, a, energy: a * xp.exp(-energy / x),
        lambda f, u: [20 * f.height, u(2, 4) * f.span],
        first=0.5,
    ),
    "Lorentzian": LORENTZIAN,
    "Hill": Family(
        lambda xp, x, top, half, n: top * (1 - 1 / (1 + (x / half) ** n)),
        lambda f, u: [f.height, u(0.1, 0.4) * f.span, u(0.7, 3)],
    ),
    "Gompertz": Family(
        lambda xp, x, top, b, k: top * xp.exp(-b * xp.exp(-k * x)),
        lambda f, u: [f.height, u(2, 8), u(4, 10) / f.span],
    ),
    "step": Family(
        lambda xp, x, a, middle, width, c: a * xp.tanh((x - middle) / width) + c,
        lambda f, u: [*_peak(f, u), u(1.5, 3) * f.height],
        1,
        True,
    ),
    "10 Lorentzians": LORENTZIAN._replace(groups=10),
    "15 Michaelis-Menten": MICHAELIS._replace(groups=15),
    "100 stretched exponentials": STRETCHED._replace(groups=100),
}
FAMILIES = TUNED | HELD_BACK


class Curve(NamedTuple):
    """One fit, or a batch. `fixed` marks the parameters that equal bounds hold at `start`."""

    x: Any
    y: Any
    sigma: Any
    start: Any
    fixed: Any
    truth: Any


def draw(rng: np.random.Generator, family: Family, start: str, fix: bool, precision: str) -> Curve:
    """A curve whose numbers are all well within the range of the precision."""
    limits = np.finfo(precision)
    while True:
        frame, counts = _frame(rng, family.takes_offset)
        truth = np.array([family.truth(frame, rng.uniform) for _ in range(family.groups)])
        if ((limits.tiny**0.8 < abs(truth)) & (abs(truth) < limits.max**0.8)).all():
            break
    points = POINTS if family.groups == 1 else POINTS_IN_GROUP
    x = np.tile(frame.at(np.linspace(family.first, 1, points)), family.groups).astype(precision)
    with np.errstate(all="ignore"):
        exact = family.predict(np, np.float64(x), truth)
    if counts:
        y = rng.poisson(np.maximum(exact, 0))
        sigma = np.sqrt(np.maximum(y, 1))
    else:
        y = exact + frame.height * 10 ** rng.uniform(-3, -1.5) * rng.standard_normal(x.size)
        sigma = np.ones(x.size)
    fixed = np.tile(fix & (np.arange(truth.shape[1]) == rng.integers(truth.shape[1])), len(truth))
    first = np.where(fixed, truth.ravel(), _start(rng, family, frame, truth, start).ravel())
    y, sigma, first = (v.astype(precision) for v in (y, sigma, first))
    return Curve(x, y, sigma, first, fixed, truth.ravel())


def _frame(rng: np.random.Generator, takes_offset: bool) -> tuple[Frame, bool]:
    """The units of a data set, and whether it holds counts."""
    plain, si = (0, 10 ** rng.uniform(0, 2.5)), (0, 10 ** rng.uniform(-25, 12))
    years, unix_times = (rng.integers(1900, 2000), 24), (1.7e9, 3600 * 10 ** rng.uniform(0, 4))
    wavelengths = rng.uniform(400, 700), 10 ** rng.uniform(0, 1.5)
    axes = [plain, plain, si, *([years, unix_times, wavelengths] if takes_offset else [])]
    heights = 10 ** rng.uniform(-1, 2), 10 ** rng.uniform(-25, 12), 10 ** rng.uniform(2.5, 6)
    kind = rng.integers(len(heights))
    return Frame(*axes[rng.integers(len(axes))], heights[kind]), kind == 2


def _start(rng: np.random.Generator, family: Family, frame: Frame, truth: Any, kind: str) -> Any:
    if kind in ("ones", "zeros"):
        return np.full_like(truth, kind == "ones")
    error = (0.1 if kind == "near" else 0.6) * rng.uniform(-1, 1, truth.shape)
    start = truth * np.exp(2 * error)
    if family.position is not None:
        place = np.s_[:, family.position]
        start[place] = truth[place] + error[place] * frame.span / 3
    return start
