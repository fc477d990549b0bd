"""All that the loop asks of the equations that it solves."""

from abc import ABC, abstractmethod
from typing import Any, Protocol

import numpy as np

from jaxglmm import tolerances
from jaxglmm.marginal.scales import Scales


class LoopPoint(Protocol):
    @property
    def theta(self) -> np.ndarray: ...
    @property
    def loglik(self) -> float: ...
    @property
    def score(self) -> np.ndarray: ...
    @property
    def accuracy(self) -> float:
        """Of the score, in standard errors."""


class Objective(ABC):
    """Its points may hold more than a `LoopPoint`, since only it reads the rest."""

    @property
    @abstractmethod
    def scales(self) -> Scales: ...

    @property
    @abstractmethod
    def score_is_gradient(self) -> bool: ...

    @abstractmethod
    def evaluate(self, theta: np.ndarray, near: Any, accuracy: float) -> LoopPoint | None:
        """The E step, started from a point nearby if there is one. None where it fails."""

    @abstractmethod
    def information(self, point: Any) -> np.ndarray:
        """A cheap, symmetric approximation to minus the score's Jacobian."""

    @abstractmethod
    def m_step(self, point: Any, information: np.ndarray) -> np.ndarray:
        """The change in theta."""

    @abstractmethod
    def usual_start(self) -> np.ndarray:
        """A theta well inside every range."""

    @property
    def exact_information(self) -> np.ndarray:
        """The parameters among which `information` is exact."""
        return np.zeros(len(self.scales.units), dtype=bool)

    def closer_information(self, point: Any) -> tuple[np.ndarray, np.ndarray] | None:
        """Parameters too many for an E step each, and an information that is nearly exact among them."""
        return None

    @property
    def loglik_noise(self) -> float:
        """By how much a change in the log-likelihood may belie the scores."""
        return tolerances.LOGLIK_NOISE

    def has_run_away(self, point: Any) -> bool:
        return False

    def reparametrised(self, point: Any) -> "tuple[Objective, LoopPoint] | None":
        """The same equations and point in parameters that Newton's method finds easier, if there are any."""
        return None
