"""Replicates of a fit at the end of a range, and replicates that end there."""

import numpy as np
import pytest

import jaxglmm as jg
from tests.families_data import simulate
from tests.optimise.test_edges import at_a_limit

FORMULA = "y ~ x + (1 | g)"


@pytest.mark.parametrize(
    "name",
    [
        "negative_binomial",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("zero_inflated_poisson", "student_t")),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxglmm.ConvergenceWarning")
def test_each_replicate_is_the_fit_of_its_outcomes(name):
    data, keywords, fit = at_a_limit(name)
    gaps, inside = [], []

    def against_a_fresh_fit(replicate):
        y = replicate.fitted() + replicate.residuals("response")
        fresh = jg.fit(FORMULA, data.assign(y=y.round(9)), method="laplace", **keywords)
        gaps.append(fresh.loglik - replicate.loglik)
        inside.append(not fresh.at_boundary)
        assert replicate.at_boundary == fresh.at_boundary
        return 0.0

    assert fit.bootstrap(12, statistic=against_a_fresh_fit).n_failed == 0
    assert np.abs(gaps).max() < 1e-3 and 0 < sum(inside) < 12


@pytest.mark.slow
def test_an_infinite_size_is_counted_and_not_averaged():
    fit = at_a_limit("negative_binomial")[2]
    with pytest.warns(jg.ConvergenceWarning, match=r"infinite.*'size' in \d+"):
        boot = fit.bootstrap(20)
        inverse = fit.bootstrap(
            20,
            statistic=lambda fit: {
                "size": fit.family_params["size"],
                "inverse": 1 / fit.family_params["size"],
            },
        )
    sizes = boot.replicates["size"]
    assert 0 < np.isinf(sizes).sum() < 20 and sizes[np.isfinite(sizes)].max() < 1e5 and boot.n_failed == 0
    row = boot.summary().loc["size"]
    assert row.se == row.bias == row.upper == np.inf and row.lower == pytest.approx(
        np.quantile(sizes.clip(upper=1e9), 0.025)
    )
    assert np.isfinite(boot.summary().drop("size")).all(axis=None)
    assert (inverse.replicates["inverse"] == 0).equals(np.isinf(sizes))


@pytest.mark.parametrize(
    ("rare", "lost"), [(0, {"thresholds[0|1]": -np.inf}), (2, {}), (4, {"thresholds[3|4]": np.inf})]
)
@pytest.mark.filterwarnings("ignore::jaxglmm.ConvergenceWarning")
def test_a_replicate_without_a_category_keeps_its_other_estimates(rare, lost):
    data, keywords = simulate("ordinal", None, 0)
    data["y"] += data.y >= rare
    data.loc[0, "y"] = rare
    data["part"] = data.g % 3
    result = jg.fit(FORMULA, data, method="laplace", **keywords).jackknife("part")
    without, replicate = (
        jg.fit(FORMULA, data[data.part != 0], method="laplace", **keywords),
        result.replicates.loc[0],
    )
    assert result.n_failed == 0 and replicate[np.isinf(replicate)].to_dict() == lost
    assert replicate["x"] == pytest.approx(without.coef["x"], abs=1e-3)
    thresholds = replicate.filter(like="thresholds")
    assert all(np.abs(thresholds - value).min() < 1e-3 for value in without.family_params)
    assert list(result.se.index[np.isinf(result.se)]) == list(lost)
