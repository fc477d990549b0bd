"""Checks of a fit against outcomes simulated from it, after Hartig's DHARMa."""

from typing import Any

import numpy as np
import pandas as pd

from jaxglmm import limits
from jaxglmm.exceptions import InputError
from jaxglmm.results.prediction.arguments import (
    chosen_responses,
    generator,
    one_or_all,
    require_choice,
    require_count,
)
from jaxglmm.results.prediction.simulation import Prior, independent_rows
from jaxglmm.results.record import Record


def check(
    fit: Record, n: int = 250, *, response: str | None = None, effects: str = "new", seed: Any = 0
) -> Any:
    """Compare the outcomes with `n` simulated sets. A small `p_value` says that the model does not fit.

    The rows are `dispersion`, the variance about the simulations' mean; `zeros`, their number, if there
    can be any; and `uniformity`, the Kolmogorov distance of the outcomes' ranks among the simulations.
    Each has its `observed` and `expected` value and their `ratio`. `effects` is as in `simulate`.
    """
    require_count("n", n, 19)
    require_choice("effects", effects, "new", "fitted")
    rng, prior, names, tables = generator(seed), Prior(fit), chosen_responses(fit.design, response), {}
    for own in (own for own in fit.design.responses if own.name in names):
        sampler = independent_rows(fit, own)
        if n * len(sampler.response.y) > limits.MAX_MATRIX_CELLS / 8:
            raise InputError(f"{n:,} simulations of {len(sampler.response.y):,} rows are too many. Lower n.")
        draws = (
            sampler.draw(rng, prior.draw(rng) if effects == "new" else fit.solution.effects) for _ in range(n)
        )
        sets = np.array([sampler.response.y, *draws])  # all are treated alike, so that the test is fair
        statistics = {}
        if own.family.outcome != "nominal":
            statistics["dispersion"] = (sets - sets.mean(0)).var(1, ddof=1)
        if (sets == 0).any() and not own.family.has_categories:
            statistics["zeros"] = (sets == 0).sum(1)
        statistics["uniformity"] = _distances(sets, rng)
        rows = [_row(values, is_two_sided=name != "uniformity") for name, values in statistics.items()]
        tables[own.name] = pd.DataFrame(
            rows, pd.Index(statistics, name="check"), ["observed", "expected", "ratio", "p_value"]
        )
    return one_or_all(fit.design, response, tables)


def _distances(sets: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    ranks = np.lexsort((rng.random(sets.shape), sets), axis=0).argsort(0)  # ties fall at random
    shares = np.sort((ranks + rng.random(sets.shape)) / len(sets), axis=1)
    size = sets.shape[1]
    return np.abs(shares - (np.arange(size) + 0.5) / size).max(1) + 0.5 / size


def _row(values: np.ndarray, is_two_sided: bool) -> tuple[float, float, float, float]:
    observed, expected = values[0], values[1:].mean()
    above, below = np.mean(values >= observed), np.mean(values <= observed)
    ratio = observed / expected if expected else np.inf
    return observed, expected, ratio, min(2 * above, 2 * below, 1.0) if is_two_sided else above
