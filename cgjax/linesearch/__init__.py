"""Line searches and initial-step rules, for `cgjax.Method`.

A search is a state machine on scalars (see `LineSearch`); its defaults are its paper's.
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
