"""From the solver's vectors back to the user's pytrees."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cgjax.core.checks import is_traced
from cgjax.core.constraints import split
from cgjax.core.layout import Layout
from cgjax.core.objective import conjugate
from cgjax.core.problem import Outcome, RootOutcome
from cgjax.core.result import History, Result
from cgjax.core.status import Status
from cgjax.core.trees import Skeleton


@dataclasses.dataclass(frozen=True)
class Presenter:
    """Turns a solver's outcome into a `Result`.

    Only arrays can leave a `jit`, so there are two stages: `arrays` runs inside it, and `complete`
    restores the user's pytrees outside.

    Attributes:
        layout: The map between the solver's vectors and the pytree of x0.
        aux: The pair (aux, carry) without its arrays.
        method: The name for `Result.method`.
        is_fit: Whether the value is the cost of residuals. The `aux` in the pair is then itself the
            pair (residuals, aux).
        rows_shapes: The shapes of the arrays that the constraints return.
        rows_treedef: The structure of the tuple of their results.
        evidence: What a success shows, for `Result.message`.
        unpadded_shape: The shape of the user's residuals, if they are followed by zeros.
        advice: What else to try if the solve runs out of steps or calls.
    """

    layout: Layout
    aux: Skeleton
    method: str = ""
    is_fit: bool = False
    rows_shapes: tuple[tuple[int, ...], ...] = ()
    rows_treedef: Any = None
    evidence: str = ""
    unpadded_shape: tuple[int, ...] | None = None
    advice: str = ""

    def __setstate__(self, fields: dict[str, Any]) -> None:
        # A pickle of format 1 has no method, and its skeleton is that of aux alone.
        if "method" not in fields:
            pair = jax.tree_util.treedef_tuple([fields["aux"].treedef, jax.tree.structure(None)])
            fields = fields | {"aux": dataclasses.replace(fields["aux"], treedef=pair)}
        # Old pickles may also hold an attribute named "field", which no longer exists.
        self.__dict__.update({name: value for name, value in fields.items() if name != "field"})

    def of_arrays(self) -> "Presenter":
        """A presenter for the first stage alone, to be a static argument of the compiled solve.

        It holds nothing of the user's pytrees, so the cache neither compares nor keeps them.
        """
        return Presenter(
            self.layout.of_list(), Skeleton(None, ()), "", self.is_fit, self.rows_shapes
        )

    def arrays(self, outcome: Outcome | RootOutcome) -> Result:
        """The result, with lists of arrays in place of the user's trees."""
        leaves = self.layout.leaves
        fun: Any
        nhev = multipliers = violation = None
        if isinstance(outcome, RootOutcome):
            fun, jac, njev = leaves(outcome.residual), None, jnp.zeros_like(outcome.nfev)
        else:
            fun, jac, njev = outcome.value, leaves(conjugate(outcome.g)), outcome.njev
            if outcome.work is not None:
                njev, nhev = outcome.work.models if self.is_fit else njev, outcome.work.products
            if (found := outcome.feasibility) is not None:
                multipliers, violation = split(found.reported, [*self.rows_shapes]), found.violation
        return Result(
            x=leaves(outcome.x),
            fun=fun,
            jac=jac,
            aux=outcome.aux,
            success=outcome.status == Status.CONVERGED.value,
            status=outcome.status,
            nit=outcome.nit,
            nfev=outcome.nfev,
            njev=njev,
            history=outcome.history,
            nhev=nhev,
            multipliers=multipliers,
            constr_violation=violation,
            nrestart=outcome.nrestart,
        )

    def tree(self, leaves: list[Any], rest: list[Any]) -> Any:
        """The user's x, from the leaves that were solved for and the `rest`."""
        pairs = zip(leaves, rest, strict=True)
        return self.layout.treedef.unflatten([kept if new is None else new for new, kept in pairs])

    def complete(self, result: Result, rest: list[Any]) -> Result:
        """Restore the user's pytrees. `rest` holds the leaves of x0 that were not solved for."""
        tree, is_root = self.layout.treedef.unflatten, result.jac is None
        history, (aux, carry) = result.history, self.aux.fill(self._unpadded(result.aux))
        if history is not None and not is_traced(result.nit, history) and result.nit.ndim == 0:
            # The history is cut on the host, as each length would compile a program of its own.
            end = int(result.nit) + 1
            history = History(*(jax.device_put(column[:end]) for column in jax.device_get(history)))
        result = dataclasses.replace(
            result,
            x=self.tree(result.x, rest),
            fun=tree(result.fun) if is_root else result.fun,
            jac=None if is_root else tree(result.jac),
            aux=aux,
            history=history,
            carry=carry,
            method=self.method,
            multipliers=result.multipliers and self.rows_treedef.unflatten(result.multipliers),
            stderr=result.stderr and tree(result.stderr),
            _places=result._places and tree(result._places),
            _starts=result._starts and self.tree(result._starts, rest),
            _evidence=self.evidence,
            _advice=self.advice,
        )
        if self.is_fit:
            return dataclasses.replace(result, fun=aux[0], jac=None, aux=aux[1], cost=result.fun)
        return result

    def _unpadded(self, arrays: list[Any]) -> list[Any]:
        """The arrays of `aux`. The residuals are cut on the host, which compiles nothing."""
        if (shape := self.unpadded_shape) is None:
            return arrays
        cut = np.asarray(arrays[0])[: math.prod(shape)].reshape(shape)
        return [jax.device_put(cut) if isinstance(arrays[0], jax.Array) else cut, *arrays[1:]]
