"""Wald tests of linear hypotheses about the coefficients."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxglmm.design.arrays import ResponseArrays
from jaxglmm.design.model_matrices import INTERCEPT
from jaxglmm.design.reference import reference_of
from jaxglmm.exceptions import InputError
from jaxglmm.marginal.layout import Layout, ResponseLayout
from jaxglmm.messages import show_some
from jaxglmm.results import estimates
from jaxglmm.results.inference.linear_forms import read_contrasts
from jaxglmm.results.inference.type_three import type_three_rows
from jaxglmm.results.inference.type_two import type_two_rows
from jaxglmm.results.inference.wald import (
    JOINT_COLUMNS,
    Forms,
    joint_test,
    notes_on_clusters,
    wald_table,
    yardstick_for,
)
from jaxglmm.results.record import Record


def contrast(
    fit: Record,
    contrasts: Any = None,
    *,
    joint: bool = False,
    level: float = 0.95,
    df: str = "auto",
    cluster: str | None = None,
) -> pd.DataFrame:
    """Estimate and test linear combinations of the coefficients; with none given, each fixed effect.

    contrasts: text such as "a - b" or "(a + b) / 2 = 1", a dict of weights by coefficient, or a vector;
        a list or a labelled dict of those; or a matrix or DataFrame with a contrast in each row. Names
        may be those of a parameter's formula, such as "logit(zero):x".
    joint: test that all of them hold at once, as `anova` tests a term.
    df: "auto" is "satterthwaite" if every response is normal, and otherwise "asymptotic", for z tests.
        "kenward_roger" also widens the standard errors, and needs REML.
    cluster: a group or a column, for sandwich errors that hold whatever the dependence within its levels.

    The columns are `estimate`, `se`, `df`, `statistic`, `p_value`, `lower` and `upper`.
    A contrast that the data do not determine has only its `estimate`; the rest is NaN.
    """
    yardstick = yardstick_for(fit, df, cluster)
    found, theta = estimates.coefficients(fit), fit.solution.estimates.theta
    if contrasts is None:
        index = estimates.values(fit, "coefficient").index
        matrix, null = np.eye(found.n_fixed, len(found.places)), np.zeros(found.n_fixed)
    else:
        names, matrix, null = read_contrasts(contrasts, found.labels, found.n_fixed)
        index = pd.Index(names, name="contrast", tupleize_cols=False)
    matrix = matrix @ np.eye(len(theta))[found.places]
    if joint:
        matrix, null = _independent(matrix, null, np.linalg.norm(fit.solution.root, axis=1))
        test = joint_test(Forms(matrix @ theta - null, matrix), yardstick)
        table = pd.DataFrame([test], pd.Index(["joint"], name="contrast"), JOINT_COLUMNS)
    else:
        table = wald_table(Forms(matrix @ theta, matrix), yardstick, level, null).set_axis(index)
    table.attrs["notes"] = notes_on_clusters(matrix, yardstick)
    return table


def anova(fit: Record, type: int = 2, *, df: str = "auto", cluster: str | None = None) -> pd.DataFrame:
    """A Wald test of each fixed term. `df` and `cluster` are as in `contrast`.

    type: 2 tests a term after all others but the interactions that contain it. 3 tests it after all others,
        with equal weight on each level of the other factors and booleans, and with covariates at zero.

    `statistic` is F, on `df` and `den_df` degrees of freedom. Where `den_df` is infinite, a further
    column has the `chi_square`. A multinomial term is tested in all categories at once, and the terms of
    parameters' formulas come last. A term that the data do not determine has only its `df`.
    """
    if type not in (2, 3):
        raise InputError(f"type must be 2 or 3, not {type!r}.")
    yardstick, theta = yardstick_for(fit, df, cluster), fit.solution.estimates.theta
    matrices = {
        (response.name, term): matrix
        for response, parts in zip(fit.design.responses, Layout(fit.design).responses, strict=True)
        for term, matrix in _hypotheses(fit, response, parts, type, yardstick.root)
    }
    tests = [joint_test(Forms(matrix @ theta, matrix), yardstick) for matrix in matrices.values()]
    index = pd.MultiIndex.from_tuples(list(matrices), names=["response", "term"])
    table = pd.DataFrame(tests, index if len(fit.design.responses) > 1 else index.droplevel(0), JOINT_COLUMNS)
    if (is_asymptotic := table.den_df == np.inf).any():
        table["chi_square"] = (table.statistic * table.df).where(is_asymptotic)
    table.attrs["notes"] = notes_on_clusters(np.vstack([theta[None][:0], *matrices.values()]), yardstick)
    if aliased := list(table.index.get_level_values("term")[table.df == 0]):
        table.attrs["notes"].append(
            f"There is no test of {show_some(aliased)}: in these data, what it would test is aliased with "
            "other terms."
        )
    return table


def _hypotheses(
    fit: Record, response: ResponseArrays, parts: ResponseLayout, type: int, root: np.ndarray
) -> Iterator[tuple[str, np.ndarray]]:
    """Each term of each of the response's formulas, and the L of L theta = 0."""
    recipe, predictors = fit.encoder.recipes[response.name], response.predictors
    is_nominal = response.family.outcome == "nominal"
    formulas: dict[str, tuple] = {
        "eta": (recipe.specification.fixed, predictors.X, parts.whole if is_nominal else parts.beta)
    }
    for name, design in () if is_nominal else predictors.parameter_designs.items():
        formulas[name] = recipe.specification.parameter_terms[name], design, parts.family[name]
    for key, (terms, design, part) in formulas.items():
        copies = response.n_predictors if is_nominal else 1
        if type == 3 and recipe.specification.formula is not None:
            reference = reference_of(fit.encoder, response, "Type III tests")
            found = type_three_rows(terms, design, recipe.memory, reference, key)
            found = {term: np.kron(np.eye(copies), rows) for term, rows in found.items()}
        else:
            found = type_two_rows(fit, response, key, terms, design, root[part], fit.solution.flat[part])
        prefix = "" if key == "eta" else f"{response.predictor_label(key)}:"
        for term, rows in found.items():
            if term != INTERCEPT:
                yield prefix + term, rows @ np.eye(len(root))[part]


def _independent(matrix: np.ndarray, null: np.ndarray, sds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The hypotheses without those that follow from earlier ones."""
    if len(matrix) == 0:
        raise InputError("The model has no fixed effects to test.")
    scaled, kept = matrix * np.where(sds > 0, sds, 1.0), list[int]()  # a flat direction has no s.d.
    lengths = np.linalg.norm(scaled, axis=1)
    scaled, targets = scaled / lengths[:, None], null / lengths
    for index, row in enumerate(scaled):
        shares = np.linalg.lstsq(scaled[kept].T, row)[0]
        if np.linalg.norm(row - shares @ scaled[kept]) > 1e-8:
            kept.append(index)
        elif not np.isclose(targets[index], shares @ targets[kept]):
            raise InputError(f"Contrast number {index + 1} contradicts those before it. Leave it out.")
    return matrix[kept], null[kept]
