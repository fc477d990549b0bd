"""bs(), cr() and cc(), in formulaic's bases."""

from typing import ClassVar

import numpy as np

from jaxglmm.formula.transforms.base import Basis, State, Transform


class CubicSpline(Transform):
    name = "cr"
    option_names: ClassVar[tuple[str, ...]] = "df", "knots", "lower_bound", "upper_bound", "constraints"

    @property
    def sums_to_one(self) -> bool:
        return "constraints" in self.option_names and self.options.get("constraints") is None

    @property
    def degree(self) -> int:
        return self.options.get("degree", 3)

    @property
    def beyond_knots(self) -> int:
        """How many more columns it has than inner knots."""
        return 2

    def learn(self, x: np.ndarray) -> State:
        self._require_size(len(x), self.beyond_knots)
        learnt: State = {}
        self._by_formulaic(x, learnt)
        knots, ends = [float(knot) for knot in learnt["knots"]], self._copies_of_a_bound()
        state: State = {"knots": knots[ends:-ends], "lower_bound": knots[0], "upper_bound": knots[-1]}
        if learnt.get("constraints") is not None:
            state["constraints"] = learnt["constraints"].tolist()
        return state

    def apply(self, x: np.ndarray, state: State) -> Basis:
        self._require_size(len(x), self.beyond_knots)
        fixed = state | ({"constraints": np.array(state["constraints"])} if "constraints" in state else {})
        return {str(k): np.asarray(part) for k, part in self._by_formulaic(x, {}, df=None, **fixed).items()}

    def slopes(self, x: np.ndarray, beside: np.ndarray, state: State) -> np.ndarray:
        """Between two knots a spline is a polynomial, which degree + 1 of its values give exactly.

        At an end of the range the piece within it counts.
        """
        knots = np.unique([*state["knots"], *(state[key] for key in state if key.endswith("_bound"))])
        (lower, upper), count = knots[[0, -1]], self.degree + 1
        within = np.clip(np.searchsorted(knots, beside, "right"), 1, len(knots) - 1)
        pieces = np.where((lower <= x) & (x <= upper), within, np.searchsorted(knots, x))
        edges = np.r_[x.min(initial=lower) - (upper - lower), knots, x.max(initial=upper) + (upper - lower)]
        starts, widths = edges[pieces, None], np.diff(edges)[pieces, None]
        nodes = starts + widths * np.sin(np.pi * (np.arange(count) + 0.5) / (2 * count)) ** 2

        def basis(at: np.ndarray) -> np.ndarray:
            return np.stack(list(self.apply(at.ravel(), state).values()), -1).reshape(*at.shape, -1)

        powers = ((nodes - x[:, None]) / widths)[:, :, None] ** np.arange(count)
        taylor = np.linalg.solve(powers, basis(nodes) - basis(x[:, None]))
        jumps = np.abs(taylor[:, 0]) > 1e-8 * np.abs(taylor).max(1, initial=1.0)
        return np.where(jumps, np.nan, taylor[:, 1] / widths if count > 1 else 0.0)

    def _copies_of_a_bound(self) -> int:
        return 1


class CyclicSpline(CubicSpline):
    name, beyond_knots = "cc", 1

    def slopes(self, x: np.ndarray, beside: np.ndarray, state: State) -> np.ndarray:
        lower, upper = state["lower_bound"], state["upper_bound"]
        wrapped = np.where((lower <= x) & (x <= upper), x, lower + (x - lower) % (upper - lower))
        return super().slopes(wrapped, wrapped, state)  # it has no corners


class BSpline(CubicSpline):
    name = "bs"
    option_names = "df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound", "extrapolation"

    @property
    def beyond_knots(self) -> int:
        return self.degree or 0

    def _copies_of_a_bound(self) -> int:
        return self.degree + 1
