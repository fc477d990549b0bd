"""A user's derivatives, checked on the rows of a fit: after it, or when it cannot start."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace

import numpy as np

from jaxglmm.design.arrays import Design, ResponseArrays
from jaxglmm.exceptions import ConvergenceWarning, InputError, warn
from jaxglmm.families.by_row import FamilyRows
from jaxglmm.families.differentiability import naming_missing_derivatives
from jaxglmm.families.finiteness import WHERE_ADVICE, where_faults
from jaxglmm.families.hand_coded import disagreements
from jaxglmm.families.tracing import has_changed
from jaxglmm.results.prediction.family_data import family_values
from jaxglmm.results.prediction.predictor import Rows
from jaxglmm.results.record import Record

_SPREAD = 0.5  # of eta about its start, since a wrong formula can be right at one point, such as 0


def noting_wrong_derivatives(fit: Record) -> Record:
    """The fit with a caution for each. Refits make no such check, so the jackknife drops none for it."""
    has_failed, faults = not fit.solution.converged, []
    for response in fit.design.responses:
        family = response.family
        if len(response.y) and (family.hand_coded or (has_failed and not family.is_builtin)):
            rows = Rows.fitted(fit, response.name)
            fitted = FamilyRows.of(family, response.y, rows.eta(), family_values(rows))
            faults += _faults(response, fitted, seek_nan=has_failed)
    cautions = (*faults, *fit.solution.cautions)
    return replace(fit, solution=replace(fit.solution, cautions=cautions)) if faults else fit


def warn_of_changed_families(design: Design) -> None:
    for family in design.families:
        if has_changed(family):
            warn(
                f"The family {family.name!r} reads a value from outside itself that has changed "
                "since this fit was made, so this result may mix the old value and the new. Set it back or "
                "fit again. To vary such a value, make it an argument and give it by columns=.",
                ConvergenceWarning,
            )


@contextmanager
def naming_wrong_derivatives(design: Design) -> Iterator[None]:
    """Name a family that JAX cannot differentiate, and add to other refusals what is wrong near the start."""
    with ExitStack() as stack:
        for response in design.responses:
            stack.enter_context(naming_missing_derivatives(response.family, response.predictors.columns))
        for group in design.distributed_groups:
            stack.enter_context(naming_missing_derivatives(group.distribution, ()))  # type: ignore[arg-type]
        try:
            yield
        except InputError as error:
            faults, seek_nan = [], WHERE_ADVICE not in str(error)
            for response in design.responses:
                if not response.family.is_builtin:
                    with suppress(InputError):  # a family that cannot be evaluated has been refused for that
                        faults += _faults(response, _near_start(response), seek_nan)
            if faults:
                error.args = (" ".join([str(error), *faults]),)
            raise


def _faults(response: ResponseArrays, rows: FamilyRows, seek_nan: bool) -> list[str]:
    arguments = response.family, rows, response.predictors.index, response.name
    return disagreements(*arguments) + (where_faults(*arguments) if seek_nan else [])


def _near_start(response: ResponseArrays) -> FamilyRows:
    family, y, columns = response.family, response.y, response.predictors.columns
    start = family.starting_values(y, columns)
    eta = start.pop("eta") + np.linspace(-_SPREAD, _SPREAD, len(y))
    return FamilyRows.of(family, y, eta, columns | start)
