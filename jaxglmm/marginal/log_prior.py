"""What may be added to the log-likelihood: a prior, or a penalty that holds something near a value."""

from abc import ABC, abstractmethod
from typing import Any

from jaxglmm.linalg.tools import pytree
from jaxglmm.linalg.tracing import namespace


class LogPrior(ABC):
    """A function of a problem's theta. One that is a pytree also serves a `TracedProblem`."""

    @abstractmethod
    def value_and_gradient(self, theta: Any) -> tuple[Any, Any]: ...

    @abstractmethod
    def information(self, theta: Any) -> Any:
        """Minus its Hessian."""


@pytree
class Ridge(LogPrior):
    centre: Any
    precisions: Any

    def value_and_gradient(self, theta: Any) -> tuple[Any, Any]:
        gradient = self.precisions * (self.centre - theta)
        return 0.5 * gradient @ (theta - self.centre), gradient

    def information(self, theta: Any) -> Any:
        return namespace(self.precisions).diag(self.precisions)
