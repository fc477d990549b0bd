"""Small fits in which every kernel call is run on both tiers and compared."""

import sys
import warnings
from collections import Counter
from contextlib import contextmanager
from unittest.mock import patch

import jax
import numpy as np
import pandas as pd

import jaxglmm as jg
from jaxglmm.families import lookup
from jaxglmm.tiers import dispatch, force_tier
from tests.families_data import true_values


@contextmanager
def compared_calls():
    """Counts the calls by the tier that served them. The caller gets NumPy's result where there is one."""
    run, counts = dispatch._Specialised.run, Counter()

    def run_both(self, *call):
        with force_tier("numpy"):
            found = run(self, *call)
        leaves = jax.tree_util.tree_leaves_with_path(found)
        if any(isinstance(leaf, jax.core.Tracer) for _, leaf in leaves):
            return found
        counts["xla" if any(isinstance(leaf, jax.Array) for _, leaf in leaves) else "numpy"] += 1
        with force_tier("xla"):
            expected = jax.tree.leaves(run(self, *call))
        for (path, ours), theirs in zip(leaves, map(np.asarray, expected), strict=True):
            # A score is a sum that cancels, so its error is relative to its terms and not to itself.
            scale = np.abs(theirs[np.isfinite(theirs)]).max(initial=1)
            where = f"{self._jitted.__name__}{jax.tree_util.keystr(path)}"
            np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-9 * scale, err_msg=where, strict=True)
        return found

    with patch.object(dispatch._Specialised, "run", run_both), warnings.catch_warnings():
        warnings.simplefilter("ignore", jg.ApproximationWarning)
        yield counts


def simulate(name, link=None):
    family, rng, rows = lookup(name, link), np.random.default_rng(1), np.arange(144)
    table = pd.DataFrame({"x": rng.normal(size=144), "g": rows % 12, "visit": rows // 12, "trials": 6})
    table["other"] = rng.integers(0, 8, 144)
    eta = 0.3 + 0.4 * table.x + 0.8 * rng.normal(size=12)[table.g] + 0.5 * rng.normal(size=8)[table.other]
    values = true_values(family) | (
        {"eta_2": 0.8 * rng.normal(size=12)[table.g]} if name == "multinomial" else {}
    )
    trials = {"trials": table.trials.to_numpy()} if "trials" in family.columns else {}
    table["y"] = family.sample(rng, eta.to_numpy(), **values, **trials)
    table["censored"] = np.where(rows % 7 == 0, rows % 3 - 1, 0)
    return table


def compare_fits(name, link, methods):
    table, needed = simulate(name, link), lookup(name, link).columns
    options = {"trials": "trials"} if "trials" in needed else {}
    options |= {"columns": {"censored": "censored"}} if "censored" in needed else {}
    with compared_calls() as counts:
        for method in methods:
            options["tolerance"] = 0.5 if method == "monte_carlo" else None
            fit = jg.fit("y ~ x + (1 | g)", table, family=name, link=link, method=method, **options)
            assert np.isfinite(fit.se).all()
    assert set(counts) == {"numpy"}


if __name__ == "__main__":
    compare_fits(sys.argv[1], None, sys.argv[2:])
