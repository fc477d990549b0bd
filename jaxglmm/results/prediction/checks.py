"""Checks of a fit against outcomes simulated from it, after Hartig's DHARMa."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxglmm import limits
from jaxglmm.exceptions import InputError
from jaxglmm.families.base import Family
from jaxglmm.results.prediction.arguments import (
    chosen_responses,
    generator,
    one_or_all,
    require_choice,
    require_count,
)
from jaxglmm.results.prediction.simulation import FittedEffects, independent_rows
from jaxglmm.results.record import Record

_LEAST_BLOCK, _MOST_BLOCKS = 2048, 32  # rows, and blocks: only one block of all the sets is held at a time
_MOST_BINS = 1000  # of the ranks


def check(
    fit: Record, n: int = 250, *, response: str | None = None, effects: str = "new", seed: Any = 0
) -> Any:
    """Compare the outcomes with `n` simulated sets. A small `p_value` says that the model does not fit.

    The rows are `dispersion`, the variance about the simulations' mean; `zeros`, their number, if there
    can be any; and `uniformity`, the Kolmogorov distance of the outcomes' ranks among the simulations.
    Each has its `observed` and `expected` value and their `ratio`. `effects` is as in `simulate`.
    A vector outcome has these rows for each entry.
    """
    require_count("n", n, 19)
    require_choice("effects", effects, "new", "fitted")
    rng, prior = generator(seed), FittedEffects(fit)
    names, tables = chosen_responses(fit.design, response), {}
    seeds = rng.integers(2**63, size=n)

    def effects_of_sets() -> Iterator[Any]:
        """Drawn again for each block, since n sets of effects can be as large as n sets of outcomes."""
        for each in seeds:
            yield prior.draw(np.random.default_rng(each)) if effects == "new" else fit.solution.effects

    for arrays in (arrays for arrays in fit.design.responses if arrays.name in names):
        sampler = independent_rows(fit, arrays)
        entries = arrays.outcome_labels if arrays.family.vector else (arrays.name,)
        tallies = {entry: _Tally(n + 1) for entry in entries}
        size = max(_LEAST_BLOCK, len(sampler.response.y) // _MOST_BLOCKS)
        if n * len(entries) * min(size, len(sampler.response.y)) > limits.MAX_MATRIX_CELLS / 8:
            raise InputError(f"{n:,} simulations of {len(sampler.response.y):,} rows are too many. Lower n.")
        for block in sampler.blocks(fit, size):
            # The observed outcomes are treated as one more set, so that all sets are exchangeable.
            sets = np.atleast_3d([block.response.y, *(block.draw(rng, b) for b in effects_of_sets())])
            observed = block.response.observed.reshape(-1, len(entries))
            for place, tally in enumerate(tallies.values()):
                tally.add(sets[..., place].compress(observed[:, place], axis=1), rng)
        parts = {entry: tally.table(arrays.family) for entry, tally in tallies.items() if tally.counts.any()}
        tables[arrays.name] = (
            pd.concat(parts, names=[arrays.name]) if len(entries) > 1 else parts[arrays.name]
        )
    return one_or_all(fit.design, response, tables)


class _Tally:
    """Each set's sums over the rows. The first set is the observed one."""

    def __init__(self, n_sets: int) -> None:
        self.sums, self.squares, self.zeros = np.zeros((3, n_sets))
        self.bin_of_rank = np.arange(n_sets) * min(n_sets, _MOST_BINS) // n_sets
        self.counts = np.zeros((n_sets, self.bin_of_rank[-1] + 1), dtype=np.int64)
        self.are_draws_whole = True

    def add(self, sets: np.ndarray, rng: np.random.Generator) -> None:
        self.zeros += (sets == 0).sum(1)
        self.are_draws_whole &= bool(np.all(sets[1:] % 1 == 0))
        in_order = np.lexsort((rng.random(sets.shape), sets), axis=0)  # ties fall at random
        for place, ranked in zip(self.bin_of_rank, in_order, strict=True):
            self.counts[:, place] += np.bincount(ranked, minlength=len(sets))
        sets -= sets.mean(0)
        self.sums += sets.sum(1)
        self.squares += np.einsum("si,si->s", sets, sets)

    def table(self, family: Family) -> pd.DataFrame:
        statistics = self.statistics(family)
        rows = [_row(values, is_two_sided=name != "uniformity") for name, values in statistics.items()]
        return pd.DataFrame(
            rows, pd.Index(statistics, name="check"), ["observed", "expected", "ratio", "p_value"]
        )

    def statistics(self, family: Family) -> dict[str, np.ndarray]:
        found, n_rows = {}, self.counts[0].sum()
        if family.outcome != "nominal" and n_rows > 1:
            found["dispersion"] = (self.squares - self.sums**2 / n_rows) / (n_rows - 1)
        # A density gives a zero no probability, though a rounded outcome may be one.
        has_zeros = (
            family.has_zeros or self.are_draws_whole or (self.zeros[1:].any() and not family.is_builtin)
        )
        if has_zeros and self.zeros.any() and not family.has_categories:
            found["zeros"] = self.zeros
        uniform = np.bincount(self.bin_of_rank).cumsum() / len(self.counts)
        found["uniformity"] = np.abs(self.counts.cumsum(1) / n_rows - uniform).max(1)
        return found


def _row(values: np.ndarray, is_two_sided: bool) -> tuple[float, float, float, float]:
    observed, expected = values[0], values[1:].mean()
    above, below = np.mean(values >= observed), np.mean(values <= observed)
    ratio = observed / expected if expected else np.inf
    return observed, expected, ratio, min(2 * above, 2 * below, 1.0) if is_two_sided else above
