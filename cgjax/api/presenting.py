"""From the solver's vectors back to the user's pytrees."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from cgjax.core.checks import is_traced
from cgjax.core.layout import Layout
from cgjax.core.objective import conjugate
from cgjax.core.problem import Outcome
from cgjax.core.result import History, Result
from cgjax.core.staging import Skeleton
from cgjax.core.status import Status


@dataclasses.dataclass(frozen=True)
class Presenter:
    """Makes a `Result` in two stages, as leaves that are not arrays cannot leave a `jit`."""

    layout: Layout
    aux: Skeleton  # of the pair (aux, carry)
    field: bool
    method: str = ""

    def __setstate__(self, fields: dict[str, Any]) -> None:
        if "method" not in fields:  # a pickle of format 1, whose skeleton is that of aux alone
            pair = jax.tree_util.treedef_tuple([fields["aux"].treedef, jax.tree.structure(None)])
            fields = fields | {"aux": dataclasses.replace(fields["aux"], treedef=pair)}
        self.__dict__.update(fields)

    def of_arrays(self) -> "Presenter":
        """One with the same `arrays`, that holds nothing of the user's trees."""
        flat = jax.tree.structure([0] * len(self.layout.types))
        layout = dataclasses.replace(self.layout, treedef=flat)
        return Presenter(layout, Skeleton(None, ()), self.field)

    def arrays(self, outcome: Outcome) -> Result:
        """The result with arrays alone."""
        result = Result(
            x=self.layout.leaves(outcome.x),
            fun=outcome.value,
            jac=self.layout.leaves(conjugate(outcome.g)),
            aux=outcome.aux,
            success=outcome.status == Status.CONVERGED.value,
            status=outcome.status,
            nit=outcome.nit,
            nfev=outcome.nfev,
            njev=outcome.njev,
            history=outcome.history,
        )
        if not self.field:
            return result
        # The loop knows a residual as a gradient without a value.
        return dataclasses.replace(
            result,
            fun=self.layout.leaves(outcome.g),
            jac=None,
            nfev=outcome.njev,
            njev=jnp.zeros_like(outcome.njev),
            history=outcome.history and outcome.history._replace(fun=outcome.history.grad_norm),
        )

    def complete(self, result: Result, rest: list[Any]) -> Result:
        """Restore the trees, with the leaves that were not solved for."""
        tree = self.layout.treedef.unflatten
        history, (aux, carry) = result.history, self.aux.fill(result.aux)
        if history is not None and not is_traced(result.nit, history) and result.nit.ndim == 0:
            # Sliced on the host, as each length would otherwise compile a program of its own.
            end = int(result.nit) + 1
            history = History(*(jax.device_put(column[:end]) for column in jax.device_get(history)))
        return dataclasses.replace(
            result,
            x=tree(
                [kept if new is None else new for new, kept in zip(result.x, rest, strict=True)]
            ),
            fun=tree(result.fun) if self.field else result.fun,
            jac=None if self.field else tree(result.jac),
            aux=aux,
            history=history,
            carry=carry,
            method=self.method,
        )
