"""Reads `method` and `memory`, and refuses the other arguments that a method cannot honour."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from cgjax import linesearch, methods
from cgjax.core.checks import check_count, check_range, is_traced
from cgjax.descent.bfgs import BFGS
from cgjax.descent.conjugate import ConjugateGradient
from cgjax.descent.lbfgs import LBFGS
from cgjax.descent.protocol import Descent
from cgjax.fitting.models import DenseGaussNewton, MatrixFreeGaussNewton
from cgjax.linesearch.adaptive import AdaptiveWolfe, LimitedAdaptiveWolfe
from cgjax.methods import Method
from cgjax.minimization.algorithm import Algorithm, AlongLines, InRegion
from cgjax.minimization.newton import NewtonCG

# By default L-BFGS keeps one pair for each unknown, within these limits.
FEWEST_PAIRS, MOST_PAIRS = 12, 40
# It keeps fewer once pairs times unknowns exceed this, as they would then cost more than f does.
CHEAP_ENTRIES = 40_000
L_BFGS_UP_TO = 100_000  # With more unknowns the default is CG, which stores only a few vectors.
# Up to this many unknowns, interpolation saves L-BFGS too few calls to be worth compiling.
INTERPOLATES_ABOVE = 1000
BFGS_UP_TO = 10_000  # With this many unknowns, the matrix of BFGS takes 800 MB.
DENSE_UNKNOWNS = 250  # A fit with more unknowns is matrix-free.
DENSE_ENTRIES = 20_000_000  # So is one whose Jacobian would have more entries.
# No matrix that must be formed may have more entries. Its few copies then take about 10 GB.
LARGEST_MATRIX = 300_000_000


def read_method(method: Any) -> Method:
    """The `Method` that an argument names; for None, the default at all but the largest sizes."""
    if method is None:
        return methods.L_BFGS
    if isinstance(method, str):
        return Method.named(method)
    if not isinstance(method, Method):
        hint = " Wrap a direction rule as cgjax.Method(rule)." if callable(method) else ""
        raise TypeError(f"method must be a name or a cgjax.Method, got {method!r}.{hint}")
    return method


def require_gradient_only(method: Any, situation: str) -> None:
    """Refuse a method that reads f where there is none."""
    if methods.needs_value(read_method(method)):
        names = [name for name, row in methods.NAMED.items() if not methods.needs_value(row)]
        label = "The default method" if method is None else f"method={method!r}"
        raise ValueError(
            f"{label} needs values of f, but {situation}. "
            f"These need only a gradient or residual: {', '.join(names)}; so does root's default."
        )


def choose_algorithm(
    method: Any,
    memory: Any,
    size: int,
    *,
    wolfe_constants: dict[str, float] | None = None,
    is_sparse: bool = False,
) -> Algorithm:
    """The algorithm for `size` unknowns. `is_sparse` says that cgjax builds its preconditioner."""
    if is_traced(memory):
        raise TypeError(
            "memory sets array shapes, so it cannot be traced. Make it static, as with "
            "optax.inject_hyperparams(..., static_args='memory')."
        )
    if memory is not None:
        check_range("memory", memory, 0, ends="[)")
        check_count("memory", memory, 0)
    if method is None and memory is None and is_sparse:
        method = "Newton-CG"
    if method is None:
        method = "CG" if memory == 0 or (memory is None and size > L_BFGS_UP_TO) else "L-BFGS"
    chosen = read_method(method)
    if isinstance(chosen.direction, NewtonCG):
        if memory or wolfe_constants:
            raise ValueError(
                "Newton-CG has no pairs and no line search, so memory, c1 and c2 do not apply, "
                "nor do maxls and line_search_maxiter."
            )
        return InRegion("Newton-CG", chosen.direction)
    search: Any = chosen.line_search
    if wolfe_constants and "max_trials" in wolfe_constants:
        if type(search) is not AdaptiveWolfe:
            raise ValueError(
                f"options maxls and line_search_maxiter do not apply to {type(search).__name__}. "
                'Leave them out, or pass method="L-BFGS", "BFGS" or "CG".'
            )
        fields: dict[str, Any] = dataclasses.asdict(search) | wolfe_constants
        search = LimitedAdaptiveWolfe(**fields)
    elif wolfe_constants:
        if not isinstance(search, linesearch.wolfe.WolfeConstants):
            raise ValueError(
                f"options c1 and c2 do not apply to {type(search).__name__}. "
                "Set its own parameters in a cgjax.Method."
            )
        search = dataclasses.replace(search, **wolfe_constants)
    initial_step = chosen.initial_step or getattr(search, "initial_step", linesearch.AdaptiveStep())
    descent = _descent(chosen, memory, size)
    interpolate = chosen.interpolate and (chosen is not methods.L_BFGS or size > INTERPOLATES_ABOVE)
    return AlongLines(name_of(chosen), descent, search, initial_step, interpolate)


def choose_for_fit(unknowns: int, residuals: int, keywords: Mapping[str, Any]) -> InRegion:
    """The algorithm for a fit of these sizes, with complex numbers counted twice."""
    is_small = unknowns <= DENSE_UNKNOWNS and unknowns * residuals <= DENSE_ENTRIES
    # Products with Jᵀ need reverse mode, and only conjugate gradients can use a preconditioner.
    forward, preconditioned = (keywords.get(name) is not None for name in ("jac", "preconditioner"))
    if forward and preconditioned:
        raise ValueError('jac="forward" makes the fit dense, so it cannot honour a preconditioner.')
    if forward:
        check_dense_size('jac="forward"', unknowns, residuals)
    if forward or (is_small and not preconditioned):
        return InRegion("Levenberg-Marquardt", DenseGaussNewton())
    return InRegion("Gauss-Newton-CG", MatrixFreeGaussNewton())


def check_dense_size(name: str, unknowns: int, rows: int = 0) -> None:
    """Refuse what needs a matrix with a column for each unknown, if that cannot fit in memory."""
    if (entries := unknowns * max(unknowns, rows)) > LARGEST_MATRIX:
        raise ValueError(
            f"{name} needs a matrix of {entries:.1e} entries for these {unknowns:,} unknowns, and "
            f"the limit is {LARGEST_MATRIX:,}. Without jac, minimize and least_squares form none."
        )


def check_combination(algorithm: Algorithm, keywords: Mapping[str, Any]) -> None:
    """Refuse the keywords that the algorithm would otherwise have to ignore."""
    method, given = keywords.get("method"), {k for k, v in keywords.items() if v is not None}
    if isinstance(algorithm, InRegion):
        if "l1" in given:
            raise ValueError("Newton-CG cannot honour l1, which has no Hessian. Leave method out.")
        return
    if "hessp" in given:
        raise ValueError('hessp applies to method="Newton-CG" only. Pass that, or leave hessp out.')
    for name in ("bounds", "l1"):
        if name in given and not methods.needs_value(read_method(method)):
            raise ValueError(
                f"method={method!r} cannot honour {name}: its search reads slopes only, which "
                "say nothing of f once the line bends. Leave method out."
            )
    for name in ("preconditioner", "manifold"):
        if name in given and algorithm.projects:
            raise ValueError(
                f"method={method!r} cannot honour a {name}, as its projection is "
                "Euclidean. Choose another method."
            )
    if "preconditioner" in given and isinstance(algorithm.descent, BFGS):
        raise ValueError(
            'method="BFGS" cannot honour a preconditioner, as it keeps a matrix of its own. '
            'Pass method="L-BFGS".'
        )


def name_of(method: Method) -> str:
    """What `Result.method` calls it."""
    name = next((name for name, row in methods.NAMED.items() if row is method), "custom")
    return name.upper() if name in ("cg", "l-bfgs", "bfgs") else name


def _descent(method: Method, memory: int | None, size: int) -> Descent:
    direction = method.direction
    assert not isinstance(direction, NewtonCG)
    if isinstance(direction, LBFGS):
        if memory == 0:
            raise ValueError('L-BFGS needs a memory of at least 1. For none, pass method="CG".')
        by_size = max(FEWEST_PAIRS, min(size, MOST_PAIRS, CHEAP_ENTRIES // size))
        return LBFGS(int(memory or direction.memory or by_size))
    if memory:
        raise ValueError(
            f"memory={memory} applies to the default method and L-BFGS only; {name_of(method)} "
            "keeps no curvature pairs. Leave out method or memory."
        )
    if not isinstance(direction, BFGS):
        return ConjugateGradient(direction, methods.restart_rules(method))
    if size > BFGS_UP_TO:
        raise ValueError(
            f"BFGS keeps a full matrix, which for {size:,} unknowns has {size**2:.1e} entries. "
            f'It takes up to {BFGS_UP_TO:,} unknowns; pass method="L-BFGS".'
        )
    return direction
