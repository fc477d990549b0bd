"""The terms that learn from the fitted rows, such as a centre or a spline's knots."""

from jaxglmm.formula.transforms.base import Transform
from jaxglmm.formula.transforms.natural_splines import NaturalSpline
from jaxglmm.formula.transforms.polynomials import Center, Polynomial, Standardise
from jaxglmm.formula.transforms.splines import BSpline, CubicSpline, CyclicSpline

TRANSFORMS: dict[str, type[Transform]] = {
    kind.name: kind
    for kind in (Center, Standardise, Polynomial, BSpline, NaturalSpline, CubicSpline, CyclicSpline)
}
