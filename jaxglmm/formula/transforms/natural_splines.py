"""Natural cubic splines, in the basis of R's splines::ns, so that coefficients agree with R's."""

import numpy as np

from jaxglmm.formula.transforms.base import Basis, State
from jaxglmm.formula.transforms.splines import CubicSpline


class NaturalSpline(CubicSpline):
    name, option_names, beyond_knots = "ns", ("df", "knots", "intercept", "Boundary.knots"), 1

    def learn(self, x: np.ndarray) -> State:
        """All the knots in order, with the two at the boundary. By default the others lie at quantiles."""
        self._require_size(len(x), self.beyond_knots)
        options = self.options
        bounds = np.sort(np.ravel(options.get("Boundary.knots") or (x.min(), x.max())).astype(float))
        if len(bounds) != 2 or not bounds[0] < bounds[1]:
            raise ValueError("it needs a column that varies, or two distinct Boundary.knots")
        lower, upper = bounds
        if options.get("knots") is not None:
            inner = np.sort(np.ravel(options["knots"]).astype(float))
        else:
            fewest = 1 + bool(options.get("intercept"))
            df = fewest if options.get("df") is None else options["df"]
            if df != int(df) or df < fewest:
                raise ValueError(f"df must be a whole number from {fewest} up")
            inside = x[(lower <= x) & (x <= upper)]
            inner = np.quantile(inside, np.linspace(0, 1, int(df) - fewest + 2)[1:-1])
        if not np.all((lower < inner) & (inner < upper)):
            raise ValueError(
                f"the knots must lie strictly between {lower:g} and {upper:g}. "
                "If many values are tied at an end, lower df or give knots="
            )
        return {"knots": [float(lower), *inner.tolist(), float(upper)]}

    def apply(self, x: np.ndarray, state: State) -> Basis:
        """Cubic between the knots, and linear beyond the outer two."""
        from scipy.interpolate import BSpline  # slow to import, and seldom needed

        self._require_size(len(x), self.beyond_knots)
        knots, intercept = state["knots"], self.options.get("intercept")
        bounds, padded = np.array([knots[0], knots[-1]]), np.pad(knots, 3, mode="edge")
        b_splines = np.eye(len(knots) + 2)[:, 0 if intercept else 1 :]
        curvatures = BSpline(padded, b_splines, 3)(bounds, nu=2)
        natural = BSpline(padded, b_splines @ _null_space(curvatures), 3)
        nearest = np.clip(x, *bounds)
        values, beyond = natural(nearest), x != nearest
        values[beyond] += (x - nearest)[beyond, None] * natural(nearest[beyond], nu=1)
        return {str(k): column for k, column in enumerate(values.T, 1)}


def _null_space(constraints: np.ndarray) -> np.ndarray:
    """The last columns of Householder's Q. Written out, as LAPACK's basis depends on the sign of a zero."""
    Q = np.eye(constraints.shape[1])
    for j, constraint in enumerate(constraints):
        normal = constraint @ Q[:, j:]
        normal[0] += np.linalg.norm(normal) * (-1 if normal[0] < 0 else 1)
        Q[:, j:] -= 2 * np.outer(Q[:, j:] @ normal, normal) / (normal @ normal)
    return Q[:, len(constraints) :]
