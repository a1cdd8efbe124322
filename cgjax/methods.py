"""`Method`, which combines a direction with a line search, and the table of named methods."""

import dataclasses
import difflib
from collections.abc import Sequence

from cgjax import directions as d
from cgjax import linesearch as ls
from cgjax.descent.bfgs import BFGS
from cgjax.descent.lbfgs import LBFGS
from cgjax.directions.hybrids import XuKong
from cgjax.directions.products import DirectionRule, RestartRule
from cgjax.linesearch.initial import capped_unit_step
from cgjax.linesearch.protocol import InitialStep, LineSearch
from cgjax.minimization.newton import NewtonCG


@dataclasses.dataclass(frozen=True)
class Method:
    """A method of minimisation, assembled from parts.

    Any direction goes with any line search, though not every pair converges. Three combinations
    are refused: restart rules with L-BFGS or BFGS, `interpolate` with a search that reads slopes
    only, and Xu and Kong's weights with a `GeneralizedWolfe` that breaks their condition.

    Attributes:
        direction: A function of `directions.InnerProducts` that returns β or the new direction;
            or, for a quasi-Newton method, `Method.named("L-BFGS").direction` or that of "BFGS".
        line_search: A search from `cgjax.linesearch`, or your own.
        initial_step: The rule for the first trial of a line. None takes the one that the search
            was published with, or else `linesearch.AdaptiveStep()`.
        restart: A restart rule or several; any of them may restart. None never does.
        interpolate: Whether, on a line that is quadratic, to step to the minimiser and take its
            gradient from the two known ones, which saves a call.

    Examples:
        >>> import cgjax
        >>> method = cgjax.Method(lambda p: p.g_g / p.d_y, cgjax.linesearch.WeakWolfe())
        >>> bool(cgjax.minimize(lambda x: (x - 2) ** 2, 0.0, method=method).success)
        True
    """

    direction: DirectionRule | LBFGS | BFGS | NewtonCG
    line_search: LineSearch = dataclasses.field(default=ls.AdaptiveWolfe(sigma=0.1))
    initial_step: InitialStep | None = None
    restart: RestartRule | Sequence[RestartRule] | None = None
    interpolate: bool = False

    def __post_init__(self) -> None:
        # A list becomes a tuple, so that the frozen method can be hashed and cannot change.
        if isinstance(self.restart, Sequence):
            object.__setattr__(self, "restart", tuple(self.restart))
        if isinstance(self.direction, NewtonCG):
            if any(
                getattr(self, part.name) != part.default for part in dataclasses.fields(self)[1:]
            ):
                raise ValueError("Newton-CG has a trust region, so it takes no other parts.")
            return
        optional = [("initial_step", self.initial_step)] if self.initial_step is not None else []
        restarts = [("restart", rule) for rule in restart_rules(self)]
        rules = [] if is_quasi_newton(self) else [("direction", self.direction)]
        if restarts and not rules:
            raise ValueError("Restart rules apply to conjugate gradients only, not to (L-)BFGS.")
        for name, part in [*rules, *optional, *restarts]:
            _check_part(name, part, callable(part), "a function")
        search = self.line_search
        is_search = hasattr(search, "start") and hasattr(search, "step")
        _check_part("line_search", search, is_search, "a search such as linesearch.StrongWolfe()")
        if isinstance(self.direction, XuKong) and isinstance(search, ls.GeneralizedWolfe):
            self.direction.check_with(search.sigma2)
        if self.interpolate and not needs_value(self):
            raise ValueError(
                "interpolate=True needs values of f, which this line_search never has."
            )

    @staticmethod
    def named(name: str) -> "Method":
        """A method from the table, to inspect or to vary with `dataclasses.replace`."""
        if name.lower() == JAX_SCIPY_L_BFGS:
            return L_BFGS
        if name.lower() in NAMED:
            return NAMED[name.lower()]
        close = difflib.get_close_matches(name.lower(), NAMED, n=1)
        hint = f"Did you mean {close[0]!r}? " if close else "Leave method out for the default. "
        raise ValueError(f"Unknown method {name!r}. {hint}The names are: {', '.join(NAMED)}.")


def restart_rules(method: Method) -> tuple[RestartRule, ...]:
    """The method's restart rules, however they were given."""
    if method.restart is None:
        return ()
    return tuple(method.restart) if isinstance(method.restart, Sequence) else (method.restart,)


def is_quasi_newton(method: Method) -> bool:
    """Whether the direction comes from curvature pairs, and not from a rule for β."""
    return isinstance(method.direction, (LBFGS, BFGS))


def needs_value(method: Method) -> bool:
    """Whether the method reads f, and not only its gradient."""
    return getattr(method.line_search, "needs_value", True)


def _check_part(name: str, part: object, fits: bool, expected: str) -> None:
    if isinstance(part, type):
        raise TypeError(
            f"{name} is the class {part.__name__}; pass an instance: {part.__name__}()."
        )
    if not fits:
        raise TypeError(f"{name} must be {expected}, got {part!r}.")


# The next two methods are the defaults. `arguments/method.py` chooses one by the problem's size.
CG = Method(
    d.HagerZhang(theta=1.0, eta=0.1, scale_free=True),
    ls.AdaptiveWolfe(),
    ls.AdaptiveStep(use_probe=False),
    restart=(d.PeriodicRestart(multiple=6), d.QuadraticRestart()),
    interpolate=True,
)
L_BFGS = Method(LBFGS(), ls.AdaptiveWolfe(), ls.AdaptiveStep(use_probe=False), interpolate=True)

# Each of these is a line search and an initial-step rule that several named methods share.
_STRONG_WOLFE = ls.StrongWolfe(), ls.slope_ratio_step
_DAI_YUAN_WOLFE = ls.WeakWolfe(delta=0.01, sigma=0.1), ls.slope_ratio_step
_LIU_HUANG_WOLFE = ls.WeakWolfe(delta=0.1, sigma=0.9), ls.ParabolaStep()
_YUAN_WEI_LU = ls.YuanWeiLu(), ls.slope_ratio_step

# `jax.scipy` has this name for L-BFGS. It is accepted, but left out of the lists of names.
JAX_SCIPY_L_BFGS = "l-bfgs-experimental-do-not-rely-on-this"

# Keys must be in lower case, as `Method.named` ignores the case of a name by lowering it.
NAMED = {
    "cg": CG,
    "fr": Method(d.fletcher_reeves, *_STRONG_WOLFE),
    "prp": Method(d.polak_ribiere, *_STRONG_WOLFE),
    "prp+": Method(d.polak_ribiere_plus, *_STRONG_WOLFE),
    "hs": Method(d.hestenes_stiefel, *_STRONG_WOLFE),
    "cd": Method(d.conjugate_descent, *_STRONG_WOLFE),
    "ls": Method(d.liu_storey, *_STRONG_WOLFE),
    "dy": Method(d.dai_yuan, *_STRONG_WOLFE),
    # These methods follow Huang and Liu (2017).
    "dai-kou-gradient": Method(d.DaiKou(), ls.SlopeBracket()),
    "dai-kou": Method(d.DaiKou(), ls.ImprovedWolfe(), ls.secant_step),
    "dong-prp+": Method(d.polak_ribiere_plus, ls.Dong()),
    # These Dai–Yuan hybrids follow Huang et al. (2013).
    "dyhs": Method(d.DYHS(), *_DAI_YUAN_WOLFE),
    "dyhs+": Method(d.dyhs_plus, *_DAI_YUAN_WOLFE),
    "mdyhs+": Method(d.dyhs_plus, ls.Dong()),
    "mdyhs+1": Method(d.dyhs_plus, ls.ApproximateSlopeBracket()),
    # These methods with guaranteed descent follow Liu and Huang (2014).
    "cgm1": Method(d.CGM1(), *_LIU_HUANG_WOLFE),
    "cgm2": Method(d.CGM2(), *_LIU_HUANG_WOLFE),
    "cgm3": Method(d.CGM3(), *_LIU_HUANG_WOLFE),
    "cgm4": Method(d.CGM4(), *_LIU_HUANG_WOLFE),
    "tdls": Method(d.ZhangLi(), *_LIU_HUANG_WOLFE),
    "hager-zhang": Method(d.HagerZhang(), ls.ApproximateWolfe(), ls.ParabolaStep()),
    # These hybrids follow Xu and Kong (2016).
    "xu-kong-dy-hs": Method(d.XuKongDYHS(), ls.GeneralizedWolfe(), ls.slope_ratio_step),
    "xu-kong-fr-prp": Method(
        d.XuKongFRPRP(), ls.GeneralizedWolfe(capped=True), ls.slope_ratio_step
    ),
    # These three-term methods follow Yuan and Hu (2018).
    "yuan-hu": Method(d.YuanHu(), *_YUAN_WEI_LU),
    "zhang-zhou-li": Method(d.zhang_zhou_li, *_YUAN_WEI_LU),
    "nazareth": Method(d.nazareth, *_YUAN_WEI_LU),
    "yuan-hu-projection": Method(d.YuanHu(eta1=0.85, eta4=0.1), ls.Projection()),
    "zhang-zhou-li-projection": Method(d.zhang_zhou_li, ls.Projection()),
    # The quasi-Newton methods also go by SciPy's names.
    "l-bfgs": L_BFGS,
    "l-bfgs-b": L_BFGS,
    "bfgs": Method(BFGS(), ls.AdaptiveWolfe(), capped_unit_step, interpolate=True),
    # SciPy has four names for truncated Newton methods.
    **dict.fromkeys(("newton-cg", "trust-ncg", "trust-krylov", "tnc"), Method(NewtonCG())),
}
