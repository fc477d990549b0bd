"""Models that the data cannot identify, caught before the fit."""

import numpy as np
import pandas as pd

from jaxglmm.covariance import registry
from jaxglmm.design.arrays import ABSENT, Design, Group, ResponseArrays
from jaxglmm.design.model_matrices import term_name
from jaxglmm.design.variables import Variables
from jaxglmm.exceptions import DataWarning, InputError, warn
from jaxglmm.formula.expressions import Expression
from jaxglmm.formula.terms import Terms
from jaxglmm.messages import show
from jaxglmm.tables.columns import Column


def warn_of_separation(response: ResponseArrays, terms: Terms, variables: Variables) -> None:
    """A fixed level whose outcomes are all at one end has an infinite coefficient."""
    extremes = _extremes(response)
    flagged: list[set[Expression]] = []
    for product in terms.products if extremes else ():
        factors = [factor for variable in product if (factor := _as_factor(variable, variables)) is not None]
        if len(factors) < len(product) or any(earlier <= set(product) for earlier in flagged):
            continue
        cells = factors[0].values
        for factor in factors[1:]:
            cells = pd.factorize(cells * len(factor.labels) + factor.values)[0]
        sizes = np.bincount(cells)
        for description, at_extreme in extremes.items():
            stuck = (sizes > 0) & (np.bincount(cells, at_extreme) == sizes)
            if not (terms.intercept or isinstance(variables.predictor(product[0]), Column)):
                stuck[:1] = False  # the zeros of a lone indicator have no coefficient
            if stuck.any():
                row = stuck[cells].argmax()
                level = ", ".join(show(factor.labels[factor.values[row]]) for factor in factors)
                warn(
                    f"In the term {term_name(product)!r} of {response.name!r}, the level {level} has "
                    f"{description}, so a coefficient has no finite estimate. Merge the level with another, "
                    "or make the term random.",
                    DataWarning,
                )
                flagged.append(set(product))
                break


def _extremes(response: ResponseArrays) -> dict[str, np.ndarray]:
    y, family, columns = response.y, response.family, response.predictors.columns
    if family.vector:  # only the family knows what its entries mean
        return {}
    if family.outcome == "binary" or "trials" in columns:
        return {"only successes": y == columns.get("trials", 1), "only failures": y == 0}
    if family.outcome == "ordinal":
        return {"only the highest outcome": y == y.max(), "only the lowest outcome": y == 0}
    if family.outcome == "nominal":
        return {f"no outcome {show(label)}": y != code for code, label in enumerate(response.outcome_labels)}
    if family.support is not None and y.min() == 0:
        first_row = {name: values[:1] for name, values in columns.items()}
        if not np.all(family.support(np.array([0.5]), **first_row)):  # a family of counts
            return {"only zero counts": y == 0}
    return {}


def _as_factor(variable: Expression, variables: Variables) -> Column | None:
    """A factor, or a column of zeros and ones as one."""
    value = variables.predictor(variable)
    if isinstance(value, Column):
        return value
    x = value.get("")
    if x is None or not np.all((x == 0) | (x == 1)):
        return None
    return Column(variable.text, x.astype(np.intp), np.isnan(x), pd.RangeIndex(2))


def check_identified(design: Design) -> None:
    for group in design.groups:
        users = [response for response in design.responses if group.name in response.predictors.memberships]
        if group.structure not in (registry.lookup("unstructured"), registry.lookup("diagonal")):
            continue  # another structure may tie a variance to the rest, or hold it fixed
        parts = [response.predictors.memberships[group.name].values for response in users]
        for position, dimension in enumerate(group.dimensions):
            if not any(values[..., position].any() for values in parts):
                raise InputError(
                    f"The effect {dimension!r} of the group {group.name!r} is zero in every row used, so its "
                    "variance cannot be estimated. Remove it."
                )
        if len(users) == 1 and _mimics_residual(group, users[0]):
            raise InputError(
                f"The group {group.name!r} has one row of the normal response {users[0].name!r} for each "
                "level, so its variance cannot be told from the residual variance. Remove the term, or give "
                "known variances with params={'sigma': 1} and columns={'precision': ...}."
            )


def _mimics_residual(group: Group, response: ResponseArrays) -> bool:
    membership = response.predictors.memberships[group.name]
    if not (response.family.gaussian and response.family.parameters) or group.prior.links_levels:
        return False
    if len(group.levels) < len(response.y) or response.weights.max() > 1:
        return False
    if np.bincount(membership.levels[membership.levels != ABSENT]).max() > 1:
        return False
    # An effect is confounded with the residual if the ratio of their variances is the same in all rows.
    precision = np.reshape(response.predictors.columns.get("precision", 1), (-1, 1))
    shares = np.sum(membership.values**2, axis=1) * precision
    return bool(np.any(np.ptp(shares, axis=0) <= 1e-12 * shares.max(axis=0)))
