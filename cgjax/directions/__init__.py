"""Direction and restart rules, for `cgjax.Method`.

A direction rule is a function of `InnerProducts` that returns β or the whole new direction.
Rules with parameters are classes; their defaults are the papers'. In the formulas, g is the new
gradient, g₋ the one before, y = g − g₋, d the last direction, s the last step and d₊ the new
direction.

To read the source, start with `products.py`, which defines what a rule is given, and then
`classical.py`. `restarts.py` holds the restart rules, and each other module one family of
direction rules.
"""

from cgjax.directions.classical import (
    conjugate_descent,
    dai_yuan,
    fletcher_reeves,
    hestenes_stiefel,
    liu_storey,
    polak_ribiere,
    polak_ribiere_plus,
)
from cgjax.directions.descent import CGM1, CGM2, CGM3, CGM4, GuaranteedDescent, ZhangLi
from cgjax.directions.hybrids import DYHS, DaiYuanFamily, XuKongDYHS, XuKongFRPRP, dyhs_plus
from cgjax.directions.products import Combination, InnerProducts
from cgjax.directions.restarts import PeriodicRestart, PowellRestart, QuadraticRestart
from cgjax.directions.secant import DaiKou, DaiLiao, HagerZhang
from cgjax.directions.three_term import YuanHu, nazareth, zhang_zhou_li

__all__ = [
    "CGM1",
    "CGM2",
    "CGM3",
    "CGM4",
    "DYHS",
    "Combination",
    "DaiKou",
    "DaiLiao",
    "DaiYuanFamily",
    "GuaranteedDescent",
    "HagerZhang",
    "InnerProducts",
    "PeriodicRestart",
    "PowellRestart",
    "QuadraticRestart",
    "XuKongDYHS",
    "XuKongFRPRP",
    "YuanHu",
    "ZhangLi",
    "conjugate_descent",
    "dai_yuan",
    "dyhs_plus",
    "fletcher_reeves",
    "hestenes_stiefel",
    "liu_storey",
    "nazareth",
    "polak_ribiere",
    "polak_ribiere_plus",
    "zhang_zhou_li",
]
