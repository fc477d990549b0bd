"""The package's errors and warnings."""

import os
import sys
import warnings

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep


class InputError(ValueError):
    """The data, model or options cannot be used. The message names the cause."""


class FormulaError(InputError):
    """A formula cannot be read. The message points at the place."""


class DataWarning(UserWarning):
    """The data can be fitted, but hold something that is often a mistake."""


class ConvergenceWarning(UserWarning):
    """The estimates or their standard errors are not to be trusted."""


class ApproximationWarning(UserWarning):
    """The method's approximation to the likelihood is poor for this model."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the first caller outside the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
