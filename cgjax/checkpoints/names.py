"""The names under which the parts of a state are stored. These are the present format.

Each private type has its stored names here, in the order of its fields, so renaming a field changes
nothing that is stored. Adding, removing or reordering one needs a new format. The fields of public
types, and of a user's own line search, are stored under their own names.
"""

from collections.abc import Iterator
from typing import Any

import jax

from cgjax.core.objective import Iterate
from cgjax.core.problem import ModelWork, Outcome
from cgjax.descent.bfgs import InverseHessian
from cgjax.descent.conjugate import ConjugateState, PrimalDual
from cgjax.descent.lbfgs import Memory
from cgjax.descent.scaling import Scaling
from cgjax.descent.secant import Pair
from cgjax.linalg.band import Factor
from cgjax.linalg.sparse import Shifted
from cgjax.linesearch.adaptive import AdaptiveState
from cgjax.linesearch.bracket import Bracket
from cgjax.linesearch.interpolation import End
from cgjax.linesearch.noise import Noise
from cgjax.linesearch.slopes import BracketState, DongState
from cgjax.minimization.continuation import StageState
from cgjax.minimization.external import Kept
from cgjax.minimization.gate import Gate
from cgjax.minimization.line_stepper import Blocks, LineState
from cgjax.minimization.newton import NewtonMemory
from cgjax.minimization.region_stepper import RegionState
from cgjax.minimization.scheduler import Schedule
from cgjax.minimization.search import Search
from cgjax.minimization.state import LoopState, Records
from cgjax.termination.certificate import Inquiry
from cgjax.termination.newton_search import NewtonState
from cgjax.termination.survey import Survey
from cgjax.trust_region.factored import Factorisation
from cgjax.trust_region.protocol import Path

# The contents of a field with this name are stored as if they were fields themselves.
INLINE = "*"

STORED: dict[type, str] = {
    LoopState: "point phase iterate gate stepper schedule records status nit nfev njev history "
    "nrestart",
    Kept: "iterate stepper phase nit updates",
    Outcome: "x value g aux status nit nfev njev history work feasibility nrestart",
    Iterate: "x g value norm aux estimated",
    Gate: "reference",
    Records: "best_x best_merit best_iterate_merit peak_norm merit_mark norm_mark "
    "progress_at x0_max",
    Schedule: "failures asked_at inquiry",
    Inquiry: "length repeats last_bend found_lower slides survey search",
    Survey: "is_due accuracy attempts is_stationary is_plateau blur floor passing_norm",
    NewtonState: "leg step residual fall goal products",
    StageState: f"{INLINE} factor estimated",
    LineState: "search descent landing blocks",
    Blocks: "lines length",
    Search: "d line size kink steepest alpha trials failed machine last noise reach awaits_value",
    Noise: "floor measured proven level sample",
    AdaptiveState: "bracket noise ceiling settling",
    DongState: "probed mu",
    BracketState: "probed bracket",
    Bracket: "low high earlier_width trials",
    End: "alpha value slope",
    Memory: "w y s_y latest pairs scaling",
    Pair: "s y s_y",
    Scaling: "diagonal uneven gamma pairs",
    InverseHessian: "matrix pairs",
    ConjugateState: "steps dual_d z older",
    PrimalDual: "primal dual",
    RegionState: "path model alpha trials rejections agreed next_alpha failed meets_edge blocked "
    "fresh noise work",
    Path: "step bend slope curvature length radius first_alpha sensitivity leaves_saddle",
    ModelWork: "models products",
    NewtonMemory: f"{INLINE} kept",
    Factorisation: "shifted entries are_current enough",
    Shifted: "factor shift is_free",
    Factor: "inverses below border corner",
}


def names_of(tree: Any, *parents: str) -> Iterator[str]:
    """The stored name of each leaf, in the order of the leaves."""
    for path, node in jax.tree.leaves_with_path(tree, is_leaf=lambda node: type(node) in STORED):
        place = *parents, jax.tree_util.keystr(path, simple=True, separator="-")
        if type(node) in STORED:
            for name, field in zip(STORED[type(node)].split(), node, strict=True):
                yield from names_of(field, *place, name)
        else:
            yield "-".join(word for word in place if word not in ("", INLINE))
