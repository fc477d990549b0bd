"""Whole fits by the iterative solver, and all that follows them, against the direct solver's."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxglmm as jg
from benchmarks import hard_designs
from benchmarks.solvers import agreement
from jaxglmm.linalg import costs
from jaxglmm.optimise import probing
from tests.families_data import SMOOTH, simulate

CROSSED = "y ~ x + (1 | a) + (1 | b)"


def table(kind=hard_designs.uniform, sd=0.8, rows=4000, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=rows)
    terms = kind(rng, sd, x)
    eta = 0.5 * x + terms.eta
    outcomes = {"y": eta + rng.logistic(size=rows) > 0, "z": eta + rng.normal(size=rows)}
    return pd.DataFrame(terms.columns | {"x": x} | outcomes)


def model(formula=CROSSED, data=None, family="binomial", **options):
    return jg.Model({"y": jg.Response(formula, table() if data is None else data, family=family, **options)})


def assert_solvers_agree(model, **options):
    found = agreement(model, **options)
    assert found["converged"] and found["same notes"] and found["probes"]
    assert found["reported"] <= 0.03
    assert found["estimates, s.e."] < 0.1 and found["s.e., %"] < 2 and found["effects' s.e., rms %"] < 2
    assert found["loglik"] < 0.01 + 5 * found["loglik, reported"]
    return found


@pytest.fixture
def no_free_probes(monkeypatch):
    """As in a large model."""
    monkeypatch.setattr(costs, "_MOST_FREE_BATCHES", 0)


@pytest.fixture(scope="module")
def fits():
    return {solver: model().fit("laplace", solver=solver) for solver in ("iterative", "direct")}


@pytest.mark.parametrize(
    "method", ["first_order", "corrected_mean", "fully_exponential", "laplace", "ep", "auto"]
)
def test_every_method(method, no_free_probes):
    assert_solvers_agree(model(), method=method)


@pytest.mark.parametrize("kind", hard_designs.KINDS[1:])
def test_badly_connected_designs_with_a_wide_spread(kind, no_free_probes):
    rng = np.random.default_rng(0)
    x = rng.normal(size=4000)
    terms = kind(rng, 3.0, x)
    response = jg.Response(
        f"y ~ x + {terms.formula}", terms.columns | {"x": x, "y": terms.eta + rng.normal(size=4000)}
    )
    assert_solvers_agree(jg.Model({"y": response}, level_covariance=terms.known), reml=True)


@pytest.mark.slow
def test_many_probes_are_used_once(no_free_probes, monkeypatch):
    tilts, tilt = [], probing._Probing._tilt
    monkeypatch.setattr(probing._Probing, "_tilt", lambda *given: tilts.append(1) or tilt(*given))
    rng = np.random.default_rng(0)
    parents, values = hard_designs.herd(rng, 2000, 5)
    data = parents.assign(y=values + rng.normal(size=2000))
    known = {"animal": jg.covariance.pedigree(parents)}
    found = assert_solvers_agree(
        jg.Model({"y": jg.Response("y ~ (1 | animal)", data)}, level_covariance=known)
    )
    assert tilts and found["probes"] > 100


def test_linked_effects_of_joint_responses_with_weights():
    data = table().assign(w=np.arange(4000) % 3 + 1)
    responses = {
        "y": jg.Response("y ~ x + (1 |a| a) + (1 |b| b)", data, family="binomial", weights="w"),
        "z": jg.Response("z ~ x + (1 |a| a) + (1 |b| b)", table(seed=1)[:3000]),
    }
    assert_solvers_agree(jg.Model(responses), method="laplace")


def test_correlated_errors():
    data = table().assign(subject=np.arange(4000) // 2, visit=np.arange(4000) % 2)
    errors = jg.Errors("unstructured", "subject", "visit")
    assert_solvers_agree(model("z ~ x + (1 | a) + (1 | b)", data, "normal", errors=errors), reml=True)


@pytest.mark.parametrize("seed", [0, 1, 2, 3])
def test_a_variance_at_or_near_zero(seed, no_free_probes):
    data = table(seed=seed).assign(c=np.arange(4000) % 199)
    both = [
        jg.fit("z ~ x + (1 | a) + (1 | b) + (1 | c)", data, solver=solver)
        for solver in ("iterative", "direct")
    ]
    assert both[0].converged and both[0].notes == both[1].notes
    assert_allclose(*(fit.covariance["c"] for fit in both), atol=5e-4)


@pytest.mark.slow
def test_the_reported_noise_is_the_scatter_over_seeds(no_free_probes):
    chain = model("z ~ x + (1 | a) + (1 | b)", table(hard_designs.chain, sd=1.5), "normal")
    exact, seeded = (
        chain.fit(solver="direct"),
        [chain.fit(solver="iterative", seed=seed) for seed in range(12)],
    )
    components = exact.variance_components
    errors = np.array(
        [(fit.variance_components.estimate - components.estimate) / components.se for fit in seeded]
    )
    reported = pd.DataFrame([fit.details for fit in seeded])
    assert 0 < np.sqrt(np.mean(errors**2, 0)).max() < min(0.03, 1.5 * reported.solver_error.mean())
    scores = [(fit.loglik - exact.loglik) / fit.details["loglik_error"] for fit in seeded]
    assert 0.3 < np.sqrt(np.mean(np.square(scores))) < 2
    assert_allclose(chain.fit(solver="iterative", seed=3).coef, seeded[3].coef, rtol=1e-8)


def test_too_few_probes_are_warned_of(no_free_probes, monkeypatch):
    monkeypatch.setattr(probing, "_MOST_PROBES", 1)
    with pytest.warns(jg.ConvergenceWarning, match="leave the iterative solver an error"):
        jg.fit("z ~ x + (1 | a) + (1 | b)", table(hard_designs.chain, sd=3), solver="iterative")


def test_a_solve_that_does_not_converge_gives_no_fit(monkeypatch):
    monkeypatch.setattr("jaxglmm.linalg.iterative.krylov._MOST_STEPS", 2)
    data = table(hard_designs.chain, sd=3, rows=2900)  # a shape of its own, since kernels keep that limit
    with pytest.raises(jg.InputError, match="iterative solver does not converge"):
        jg.fit("z ~ x + (1 | a) + (1 | b)", data, solver="iterative")


def test_auto_ends_with_the_direct_solver_where_that_is_affordable(fits, monkeypatch):
    monkeypatch.setattr(costs, "is_worth_leading", lambda ordering: True)
    led, direct = model().fit("laplace"), fits["direct"]
    assert led.details.keys() == direct.details.keys()
    assert_allclose(led.loglik, direct.loglik, atol=1e-7)
    assert_allclose(led.variance_components, direct.variance_components, rtol=1e-4)
    assert_allclose(led.effect_se["b"], direct.effect_se["b"], rtol=1e-4)
    monkeypatch.setattr(costs, "can_afford_factor", lambda ordering: False)
    monkeypatch.setattr(costs, "is_cheaper_than_probes", lambda *given: False)
    assert model().fit("laplace").details["solver"] == "iterative"


def test_auto_iterates_where_a_factor_would_not_fit_in_memory():
    rng = np.random.default_rng(0)
    a, b = rng.integers(0, 5000, (2, 30_000))
    data = {
        "a": a,
        "b": b,
        "y": rng.normal(size=5000)[a] + rng.normal(size=5000)[b] + rng.normal(size=30_000),
    }
    given = {"formula": "y ~ (1 | a) + (1 | b)", "data": data, "memory_limit": 0.5}
    fit = jg.fit(**given)
    assert fit.details["solver"] == "iterative" and "Iterative solver" in str(fit.summary())
    assert np.all(abs(fit.variance_components.estimate - 1) < 4 * fit.variance_components.se)
    with pytest.raises(jg.InputError, match="Use solver='iterative'"):
        jg.fit(**given, solver="direct")
    with pytest.raises(jg.InputError, match="influence needs the direct solver"):
        fit.influence()
    with pytest.raises(jg.InputError, match="Functional needs the direct solver"):
        jg.functional.Functional(fit)


@pytest.mark.parametrize(
    "options",
    [{"method": "quadrature"}, {"method": "monte_carlo"}, {"variance_correction": "exact"}],
    ids=lambda options: next(iter(options.values())),
)
def test_what_needs_a_factor_is_refused_by_name(options):
    with pytest.raises(
        jg.InputError, match=re.escape(f"{next(iter(options.values()))}' needs the direct solver")
    ):
        model().fit(solver="iterative", **options)


def test_other_refusals():
    with pytest.raises(jg.InputError, match="Did you mean 'iterative'"):
        model().fit(solver="iterate")
    singular = {"b": pd.DataFrame(np.ones((400, 400)))}
    with pytest.raises(jg.InputError, match=r"inverse of level_covariance\['b'\]"):
        jg.fit("z ~ (1 | a) + (1 | b)", table(), level_covariance=singular, solver="iterative")


def test_small_groups_alone_are_factored_exactly():
    data = table().assign(b=lambda rows: rows.b % 20)
    iterative, direct = (model(data=data).fit("laplace", solver=solver) for solver in ("iterative", "direct"))
    assert "probes" not in iterative.details
    assert_allclose(iterative.loglik, direct.loglik, atol=1e-8)


@pytest.mark.parametrize("rows", [None, 10, 1500], ids=["fitted", "by solves", "by probes"])
def test_prediction_intervals(fits, rows):
    new = rows and table(seed=5)[:rows].assign(b=lambda rows: rows.b + 10)  # some levels are unseen
    ours, exact = (fit.predict(new, scale="link", interval=0.95) for fit in fits.values())
    assert_allclose(ours.se, exact.se, rtol=0.02)
    assert_allclose(ours, exact, atol=0.03)


@pytest.mark.slow
def test_profiles_resampling_and_influence(fits):
    for result in (
        lambda fit: fit.confint(parameters=["x", "b: sd(Intercept)"], method="profile")[["lower", "upper"]],
        lambda fit: fit.bootstrap(3, seed=0).replicates,
    ):
        assert_allclose(*(result(fit) for fit in fits.values()), atol=0.004)


def test_a_saved_fit_keeps_its_solver_and_probes(fits, tmp_path):
    fits["iterative"].save(tmp_path / "fit")
    loaded = jg.load(tmp_path / "fit")
    assert loaded.details == fits["iterative"].details
    assert_allclose(loaded.predict(interval=0.9), fits["iterative"].predict(interval=0.9), rtol=1e-8)


def test_compare_states_the_error_of_its_statistic(fits):
    smaller = model("y ~ 1 + (1 | a) + (1 | b)").fit("laplace", solver="iterative")
    ours, exact = (jg.compare(smaller, fit).iloc[1] for fit in fits.values())
    error = float(re.search(r"Monte Carlo error of ([\d.e-]+)", ours.note)[1])
    assert abs(ours.statistic - exact.statistic) < 5 * error


def test_satterthwaite():
    data = table(hard_designs.nearly_nested).assign(x=lambda rows: rows.b % 2)
    both = (
        jg.fit("z ~ x + (1 | a) + (1 | b)", data, reml=True, solver=solver)
        for solver in ("iterative", "direct")
    )
    assert_allclose(*(fit.contrast({"x": 1})[["se", "df"]] for fit in both), rtol=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "link"), SMOOTH)
def test_every_family(name, link):
    data, options = simulate(name, link, 0, levels=150)
    data["h"] = np.random.default_rng(0).integers(0, 140, len(data))
    response = jg.Response("y ~ x + (1 | g) + (1 | h)", data, **options)
    found = agreement(jg.Model({"y": response}), method="laplace")
    assert found["converged"] and found["probes"] and found["estimates, s.e."] < 0.1
