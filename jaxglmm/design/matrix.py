"""A model matrix, by what its readers need of it. Only `dense` needs room for every cell."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from jaxglmm.linalg.tools import qr_triangle


class ModelMatrix(ABC):
    names: tuple[str, ...]
    terms: tuple[str, ...]  # the formula's term behind each column

    @abstractmethod
    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """X b, for a vector or a matrix."""

    @abstractmethod
    def transposed_times(self, rows: np.ndarray) -> np.ndarray:
        """X' r, for a vector or a matrix."""

    @abstractmethod
    def triangle(self, weights: np.ndarray, centre: np.ndarray | None = None) -> np.ndarray:
        """The upper triangle R with R'R = X'WX, after `centre` is taken from each row of X."""

    @abstractmethod
    def take(self, rows: np.ndarray) -> "ModelMatrix": ...

    @abstractmethod
    def dense(self) -> np.ndarray:
        """(rows, columns), not to be written to."""


@dataclass(frozen=True)
class DenseMatrix(ModelMatrix):
    values: np.ndarray  # (rows, columns) float64
    names: tuple[str, ...]
    terms: tuple[str, ...]

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        return self.values @ coefficients

    def transposed_times(self, rows: np.ndarray) -> np.ndarray:
        return self.values.T @ rows

    def triangle(self, weights: np.ndarray, centre: np.ndarray | None = None) -> np.ndarray:
        values = self.values if centre is None else self.values - centre
        return qr_triangle(values * np.sqrt(weights)[:, None]) if self.names else np.zeros((0, 0))

    def take(self, rows: np.ndarray) -> "DenseMatrix":
        return replace(self, values=self.values[rows])

    def dense(self) -> np.ndarray:
        return self.values
