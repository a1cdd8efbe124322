"""The smooth problem that a chart gives, evaluated and linearised at one point."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from cgjax.core import vectors
from cgjax.core.box import Box
from cgjax.core.objective import Objective
from cgjax.core.problem import Problem
from cgjax.core.space import Space
from cgjax.core.vectors import Number, Operator, Scalar, Vector
from cgjax.implicit.active_set import ActiveSet
from cgjax.implicit.chart import Chart
from cgjax.implicit.jacobian import Jacobian
from cgjax.implicit.kkt import KKTProblem
from cgjax.linalg.equilibration import weigh
from cgjax.linalg.sampling import shared_random_vector
from cgjax.xla.sharing import kept_apart


class LocalProblem(NamedTuple):
    """What polishing and the checks need to know about a point.

    Attributes:
        u: The point in the chart's coordinates.
        value: f there, or 0 if there is no f.
        active: The held unknowns. It is None without bounds or a penalty, and for a root, whose
            bounds only confine the search.
        jacobian: ∂g/∂u on all unknowns.
    """

    space: Space
    objective: Objective
    box: Box | None
    u: Vector
    value: Scalar
    g: Vector
    active: ActiveSet | None
    jacobian: Jacobian

    @classmethod
    def at(cls, problem: Problem, chart: Chart, x: Vector) -> "LocalProblem":
        """The problem around x."""
        given, box, u = chart.local(problem, x)
        # Under `jit`, the function and its derivative are traced once, however often they are used.
        evaluate = jax.jit(lambda u: given.evaluate(u)._replace(aux=[]))
        objective = Objective(None, evaluate, given.precondition)
        value, g, _ = objective.evaluate(u)
        jacobian = Jacobian.at(objective, u, symmetric=not problem.is_root)

        def multiply(v: Vector) -> Vector:
            return kept_apart(jacobian.multiply(kept_apart(v)))

        active = None if box is None or problem.is_root else ActiveSet.at(box, u, g)
        restrict: Operator = (lambda v: v) if active is None else active.project
        precondition = objective.preconditioner_at(problem.space, u, restrict)
        indefinite = isinstance(problem, KKTProblem)
        return cls(
            space=problem.space,
            objective=objective,
            box=box,
            u=u,
            value=problem.space.scalar(0 if value is None else value),
            g=g,
            active=active,
            jacobian=dataclasses.replace(
                jacobian, multiply=multiply, precondition=precondition, indefinite=indefinite
            ),
        )

    @property
    def free_jacobian(self) -> Jacobian:
        """∂g/∂u on the free unknowns."""
        return self.jacobian.on(self.active)

    def free(self, v: Vector) -> Vector:
        """v, with zeros for the held unknowns."""
        return v if self.active is None else self.active.project(v)

    def shifted(self, factor: Number, v: Vector) -> Vector:
        """u + factor·v, with only the free unknowns moved, and within the bounds."""
        point = vectors.add_scaled(self.u, factor, self.free(v))
        return point if self.box is None else self.box.clip(point)

    def g_at(self, point: Vector) -> Vector:
        """g at another point of the chart."""
        return self.objective.evaluate(point).g

    def random(self, lengths: Vector, seed: Scalar | int) -> Vector:
        """A random vector whose entries have about these lengths."""
        return weigh(lengths, shared_random_vector(self.space, self.u, jnp.int32(seed)))
