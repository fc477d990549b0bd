"""Estimated marginal means and their comparisons, on a reference grid as in emmeans."""

from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from jaxglmm.exceptions import DataWarning, InputError, warn
from jaxglmm.messages import show, show_some
from jaxglmm.results.inference.means import Means, means_of
from jaxglmm.results.inference.multiplicity import ADJUSTMENTS, family_size
from jaxglmm.results.inference.wald import Forms, notes_on_clusters, wald_table, yardstick_for
from jaxglmm.results.names import Names
from jaxglmm.results.prediction.arguments import chosen_responses, require_choice
from jaxglmm.results.prediction.predictor import Rows
from jaxglmm.results.record import Record
from jaxglmm.tables.labels import find

_MEASURES = {"log": "ratio", "logit": "odds_ratio"}


def marginal_means(
    fit: Record,
    factors: Names = None,
    *,
    by: Names = None,
    at: Any = None,
    scale: str = "link",
    effects: str = "none",
    slope: str | None = None,
    parameter: str | None = None,
    response: str | None = None,
    level: float = 0.95,
    df: str = "auto",
    cluster: str | None = None,
) -> pd.DataFrame:
    """The model's mean at each level of some columns, with `estimate`, `se`, `df`, `lower` and `upper`.

    The other factors' levels get equal weight, and covariates stand at their means. A factor that is nested
    in another is averaged within it first.

    by: further columns, which `pairwise` compares within.
    at: values in place of a column's levels or mean, such as {"age": [20, 40]}.
    scale: "link", or "response" for the mean that `predict` gives at the averaged linear predictor.
    effects: "none" is for a typical level of each group. "average" gives the population's mean, and
        averages over the other factors on the response scale too.
    slope: a covariate, for the slope in it in place of the mean.
    parameter: one of the family's, such as "zero", in place of the mean.
    response: which one, in a joint model.
    df, cluster: as in `contrast`.

    A mean that rests on an empty cell is NaN, with a warning.
    """
    yardstick = yardstick_for(fit, df, cluster)
    means = means_of(_rows(fit, response), factors, by, at, scale, effects, slope, parameter)
    forms, notes = _estimable(means.forms, means.misses, "means")
    table = wald_table(forms, yardstick, level)[["estimate", "se", "df", "lower", "upper"]]
    ends = [means.limit((table[side] - table.estimate).to_numpy()) for side in ("lower", "upper")]
    table = table.assign(lower=np.minimum(*ends), upper=np.maximum(*ends)).set_axis(_index(means.labels))
    table.attrs["notes"] = means.notes + notes + notes_on_clusters(forms.gradients, yardstick)
    return table


def pairwise(
    fit: Record,
    factors: Names,
    *,
    by: Names = None,
    at: Any = None,
    adjust: str = "tukey",
    control: Any = None,
    scale: str = "link",
    measure: str | None = None,
    effects: str = "none",
    slope: str | None = None,
    parameter: str | None = None,
    response: str | None = None,
    level: float = 0.95,
    df: str = "auto",
    cluster: str | None = None,
) -> pd.DataFrame:
    """Compare each pair of `marginal_means`, whose arguments it takes. The columns are those of `contrast`.

    adjust: "tukey", "holm", "bonferroni", "sidak" or "none", for the p-values and intervals within each
        level of `by`. Against a control, Sidak's stands in for Tukey's.
    control: a level to compare each other one with, in place of all pairs.
    measure: "difference", "ratio" or "odds_ratio". By default the response scale has ratios under a log
        link and odds ratios under a logit link, and all else has differences.
    """
    require_choice("adjust", adjust, *ADJUSTMENTS)
    yardstick = yardstick_for(fit, df, cluster)
    means = means_of(_rows(fit, response), factors, by, at, scale, effects, slope, parameter)
    outer, levels = np.split(np.arange(means.labels.shape[1]), [means.labels.shape[1] - len(means.factors)])
    starts = np.flatnonzero(~means.labels.iloc[:, outer].assign(**{"": 0}).duplicated())
    families = [rows for rows in np.split(np.arange(len(means.labels)), starts[1:]) if len(rows) > 1]
    if not families:
        raise InputError(
            "pairwise needs a factor with two or more levels (within a level of by=, if that is given), or a "
            "covariate with values in at=."
        )
    measure = measure or (_MEASURES.get(means.link, "difference") if scale == "response" else "difference")
    forms = _on_an_additive_scale(means, measure, scale, slope)
    adjust = "sidak" if control is not None and adjust == "tukey" else adjust
    pairs = [rows[np.array(_pairs(means.labels.iloc[rows, levels], control))] for rows in families]
    left, right = np.vstack(pairs).T
    differences = forms._replace(
        values=forms.values[left] - forms.values[right],
        gradients=forms.gradients[left] - forms.gradients[right],
    )
    (values, gradients, are_linear), notes = _estimable(
        differences, means.misses[left] - means.misses[right], "comparisons"
    )
    ends = np.cumsum([len(family) for family in pairs])[:-1]
    tables = [
        wald_table(Forms(values[part], gradients[part], are_linear), yardstick, level, 0.0, adjust, len(rows))
        for rows, part in zip(families, np.split(np.arange(len(values)), ends), strict=True)
    ]
    table, sizes = pd.concat(tables), {family_size(part.statistic.to_numpy(), adjust) for part in tables}
    if measure != "difference":
        table[["estimate", "lower", "upper"]] = np.exp(table[["estimate", "lower", "upper"]])
        table["se"] *= table.estimate
    compared = means.labels.iloc[:, levels].itertuples(index=False)
    names = np.array([" ".join(map(str, row)) for row in compared], dtype=object)
    contrasts = names[left] + (" - " if measure == "difference" else " / ") + names[right]
    table = table.set_axis(_index(means.labels.iloc[left, outer].assign(contrast=contrasts)))
    count = str(max(sizes)) if len(sizes) == 1 else f"{min(sizes)} to {max(sizes)}"
    adjustment = [f"Adjusted by {adjust.title()}'s method for {count} comparisons."] * (max(sizes) > 1)
    table.attrs["measure"] = measure
    table.attrs["notes"] = [
        f"Each estimate is {'an' if measure[0] == 'o' else 'a'} {measure.replace('_', ' ')}.",
        *means.notes,
        *adjustment,
        *notes,
        *notes_on_clusters(gradients, yardstick),
    ]
    return table


def _rows(fit: Record, response: str | None) -> Rows:
    names = chosen_responses(fit.design, response)
    if len(names) > 1:
        raise InputError(f"Name the response, as in response={names[0]!r}. The model has {show_some(names)}.")
    return Rows.fitted(fit, names[0])


def _on_an_additive_scale(means: Means, measure: str, scale: str, slope: str | None) -> Forms:
    require_choice("measure", measure, "difference", *_MEASURES.values())
    values, gradients, _ = means.forms
    if measure == "difference" or (scale == "link" and measure == _MEASURES.get(means.link)):
        return means.forms
    if scale == "link" or slope is not None:
        raise InputError(
            f"measure={measure!r} has no meaning on this scale. Use scale='response', without slope=."
        )
    rest = 1 - values if measure == "odds_ratio" else np.ones_like(values)
    if np.any(values <= 0) or np.any(rest <= 0):
        needs = "between 0 and 1" if measure == "odds_ratio" else "above 0"
        raise InputError(f"measure={measure!r} needs means {needs}. Use measure='difference'.")
    return Forms(np.log(values / rest), gradients / (values * rest)[:, None], False)


def _pairs(levels: pd.DataFrame, control: Any) -> list[tuple[int, int]]:
    if control is None:
        return list(combinations(range(len(levels)), 2))
    wanted = control if isinstance(control, tuple | list) else [control]
    is_control = np.full(len(levels), len(wanted) == levels.shape[1])
    for (name, column), label in zip(levels.items(), wanted, strict=False):
        known = pd.Index(column.unique())
        is_control &= known.get_indexer(column) == find(pd.Index([label]), known, repr(name))[0]
    if not is_control.any():
        raise InputError(f"The control {show(control)} is none of the levels {show_some(_index(levels))}.")
    return [(int(other), int(is_control.argmax())) for other in np.flatnonzero(~is_control)]


def _estimable(forms: Forms, misses: np.ndarray, subject: str) -> tuple[Forms, list[str]]:
    is_lost = (np.abs(misses) > 1e-6).any(1)
    if not is_lost.any():
        return forms, []
    note = (
        f"{is_lost.sum()} of the {len(is_lost)} {subject} are not estimable, and are NaN: they rest on a "
        "combination of levels or covariates that the data lack."
    )
    warn(note, DataWarning)
    return forms._replace(values=np.where(is_lost, np.nan, forms.values)), [note]


def _index(labels: pd.DataFrame) -> pd.Index:
    if labels.shape[1] == 0:
        return pd.Index(["overall"])
    return pd.MultiIndex.from_frame(labels) if labels.shape[1] > 1 else pd.Index(labels.iloc[:, 0])
