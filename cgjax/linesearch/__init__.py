"""Line searches and initial-step rules, for `cgjax.Method`.

A search is a state machine on scalars (see `LineSearch`); its defaults are its paper's. It sees
only φ(α) = f(x + αd) and the slope φ′(α). A trial is one α at which they have been evaluated.

To read the source, start with `protocol.py`, then `wolfe.py` and the `bracket.py` that it builds
on. `adaptive.py` holds the default search, and `initial.py` the rules for the first trial.
`noise.py` tells noise in f and the edge of its domain from the shape of φ.
"""

from cgjax.linesearch.adaptive import AdaptiveWolfe
from cgjax.linesearch.backtracking import ModifiedArmijo, Projection
from cgjax.linesearch.initial import (
    AdaptiveStep,
    ConstantStep,
    ParabolaStep,
    previous_step,
    secant_step,
    slope_ratio_step,
)
from cgjax.linesearch.protocol import Decision, LastStep, Line, LineSearch, Trial
from cgjax.linesearch.slopes import ApproximateSlopeBracket, Dong, SlopeBracket
from cgjax.linesearch.wolfe import (
    ApproximateWolfe,
    GeneralizedWolfe,
    ImprovedWolfe,
    StrongWolfe,
    WeakWolfe,
    YuanWeiLu,
)

__all__ = [
    "AdaptiveStep",
    "AdaptiveWolfe",
    "ApproximateSlopeBracket",
    "ApproximateWolfe",
    "ConstantStep",
    "Decision",
    "Dong",
    "GeneralizedWolfe",
    "ImprovedWolfe",
    "LastStep",
    "Line",
    "LineSearch",
    "ModifiedArmijo",
    "ParabolaStep",
    "Projection",
    "SlopeBracket",
    "StrongWolfe",
    "Trial",
    "WeakWolfe",
    "YuanWeiLu",
    "previous_step",
    "secant_step",
    "slope_ratio_step",
]
