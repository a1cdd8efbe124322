"""The geometry of a problem without constraints."""

from cgjax.core import vectors
from cgjax.core.objective import Evaluation
from cgjax.core.vectors import Scalar, Vector
from cgjax.geometry.protocol import Face


def _same(v: Vector) -> Vector:
    return v


class Euclidean:
    """A step is added to x, and transport changes nothing. `Geometry` describes the methods."""

    is_linear = True

    def project(self, x: Vector) -> Vector:
        return x

    def extent(self, x: Vector) -> Vector:
        return x

    def read(self, x: Vector, evaluation: Evaluation) -> Evaluation:
        return evaluation

    def report(self, x: Vector, g: Vector) -> Vector:
        return g

    def stationarity(self, x: Vector, g: Vector) -> Vector:
        return g

    def released(self, x: Vector, g: Vector) -> Vector:
        return g

    def face(self, x: Vector, g: Vector) -> Face:
        return Face(_same, _same, _same)

    def retract(self, x: Vector, step: Vector) -> Vector:
        return self.project(vectors.add(x, step))

    def slope_terms(self, x: Vector, d: Vector, alpha: Scalar, to: Vector, g: Vector) -> Vector:
        return vectors.products(g, d)

    def first_kink(self, x: Vector, d: Vector) -> Scalar | None:
        return None

    def displacement(self, x: Vector, step: Vector, to: Vector) -> Vector:
        return vectors.subtract(to, x)

    def chord(self, x: Vector, near: Vector) -> Vector:
        return vectors.subtract(near, x)

    def transport(self, x: Vector, to: Vector, v: Vector) -> Vector:
        return v
