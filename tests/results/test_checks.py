"""Checks by simulation: which rows they have, and that blocks of rows change nothing."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxglmm as jg
from jaxglmm.results.prediction import checks


def table(n_levels=40):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"g": np.tile(np.arange(n_levels), 6), "t": np.repeat(np.arange(6), n_levels)})
    return table.assign(y=rng.normal(size=n_levels)[table.g] + rng.normal(size=len(table)))


def test_zeros_are_counted_only_where_they_have_a_probability():
    rounded = table().round(1)
    assert (rounded.y == 0).any() and "zeros" not in jg.fit("y ~ 1 + (1 | g)", rounded).check().index
    # No simulation of these counts has a zero, which makes the one in the data the more telling.
    counts = rounded.assign(y=np.r_[0, np.random.default_rng(1).poisson(40, len(rounded) - 1)])
    assert jg.fit("y ~ 1", counts, family="poisson").check().p_value["zeros"] < 0.01


def test_sums_over_blocks_are_the_statistics_of_the_whole():
    rng, tally = np.random.default_rng(0), checks._Tally(20)
    sets = rng.normal(size=(20, 70))
    for block in np.split(sets, [30, 31], axis=1):
        tally.add(block.copy(), rng)
    found = tally.statistics(jg.families.lookup("normal"))
    assert_allclose(found["dispersion"], (sets - sets.mean(0)).var(1, ddof=1))
    below = (stats.rankdata(sets, axis=0)[:, :, None] <= np.arange(1, 21)).mean(1)
    assert_allclose(found["uniformity"], np.abs(below - np.arange(1, 21) / 20).max(1))


@pytest.mark.parametrize("errors", [None, jg.Errors("compound_symmetry", "g")])
def test_rows_in_different_blocks_keep_their_correlation(monkeypatch, errors):
    """The rows of a level lie far apart. If they lost what they share, the distances would shrink."""
    fit = jg.fit("y ~ t" if errors else "y ~ t + (1 | g)", table(), errors=errors)
    whole = fit.check(400).expected
    monkeypatch.setattr(checks, "_LEAST_BLOCK", 40)
    assert_allclose(fit.check(400).expected, whole, rtol=0.06)


def test_a_check_never_holds_all_its_simulations():
    fit = jg.fit("y ~ t + (1 | g)", table(4000))
    tracemalloc.start()
    fit.check(100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.5 * 24_000 * 100 * 8
