"""center(), scale() and poly()."""

import numpy as np

from jaxglmm.formula.transforms.base import Basis, State, Transform


class Center(Transform):
    name = "center"

    def learn(self, x: np.ndarray) -> State:
        return {"center": float(x.mean()), "scale": 1.0}

    def apply(self, x: np.ndarray, state: State) -> np.ndarray:
        return (x - state["center"]) / state["scale"]

    def slopes(self, x: np.ndarray, beside: np.ndarray, state: State) -> np.ndarray:
        return np.full((len(x), 1), 1 / state["scale"])


class Standardise(Center):
    name, option_names = "scale", ("center", "scale", "ddof")

    def learn(self, x: np.ndarray) -> State:
        center, scale, ddof = map(self.options.get, self.option_names, (True, True, 1))
        middle = float(x.mean() if center is True else center)
        spread = np.sqrt(np.sum((x - middle) ** 2) / (len(x) - ddof)) if scale is True else scale or 1.0
        if not spread > 0:
            raise ValueError("the column does not vary")
        return {"center": middle, "scale": float(spread)}


class Polynomial(Transform):
    name, option_names = "poly", ("degree", "raw")

    @property
    def degree(self) -> int:
        return self.options.get("degree", 1)

    def learn(self, x: np.ndarray) -> State:
        self._require_size(len(x), self.degree or 0)
        if len(np.unique(x)) <= self.degree:
            raise ValueError("the degree must be less than the number of distinct values")
        learnt: State = {}
        self._by_formulaic(x, learnt)
        return {key: [float(part[k]) for k in sorted(part)] for key, part in learnt.items()}

    def apply(self, x: np.ndarray, state: State) -> Basis:
        self._require_size(len(x), self.degree or 0)
        learnt = {key: dict(enumerate(part)) for key, part in state.items()}
        matrix = np.asarray(self._by_formulaic(x, learnt))
        first = 0 if self.options.get("raw") else 1  # formulaic's numbering
        return {str(k): values for k, values in enumerate(matrix.T, first)}

    def slopes(self, x: np.ndarray, beside: np.ndarray, state: State) -> np.ndarray:
        """Orthogonal ones follow P[k + 1] = (x - alpha[k]) P[k] - P[k - 1] norms2[k] / norms2[k - 1]."""
        if self.options.get("raw"):
            return np.arange(1, self.degree + 1) * x[:, None] ** np.arange(self.degree)
        alpha, norms2 = state["alpha"], state["norms2"]
        values, slopes = [0 * x, 1 + 0 * x], [0 * x, 0 * x]
        for k in range(self.degree):
            ratio = norms2[k] / norms2[k - 1] if k else 0.0
            slopes.append(values[-1] + (x - alpha[k]) * slopes[-1] - ratio * slopes[-2])
            values.append((x - alpha[k]) * values[-1] - ratio * values[-2])
        return np.transpose(slopes[2:]) / np.sqrt(norms2[1:])
