"""Fits against those of lme4 1.1-31, glmmTMB 1.1.5, nlme 3.1-162 and ordinal 2022.11-16."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxglmm as jg

pytestmark = pytest.mark.filterwarnings("error::jaxglmm.ConvergenceWarning")


def assert_matches(fit, loglik, beta, se=None, **covariances):
    assert fit.converged
    assert fit.loglik == pytest.approx(loglik, abs=1e-3)
    assert_allclose(fit.coef, beta, rtol=1e-3)
    if se is not None:
        assert_allclose(fit.se, se, rtol=1e-3)
    for group, expected in covariances.items():
        assert_allclose(fit.covariance[group], expected, rtol=1e-3)


@pytest.fixture(scope="module")
def sleepstudy(r_data):
    return r_data("lme4", "sleepstudy")


@pytest.mark.parametrize("method", ["fully_exponential", "first_order", "ep", "quadrature"])
def test_sleepstudy_is_exact_under_every_method(sleepstudy, method):
    fit = jg.fit("Reaction ~ Days + (Days | Subject)", sleepstudy, method=method)
    G = [[565.47696613, 11.05512239], [11.05512239, 32.68178525]]
    assert_matches(fit, -875.96967224, [251.40510485, 10.46728596], [6.63212274, 1.50223021], Subject=G)
    assert fit.family_params["sigma"] ** 2 == pytest.approx(654.94570576, rel=1e-3)
    assert fit.loglik_method == "exact" and not fit.at_boundary


def test_sleepstudy_reml(sleepstudy):
    fit = jg.fit("Reaction ~ Days + (Days | Subject)", sleepstudy, reml=True)
    G = [[612.10015802, 9.60440895], [9.60440895, 35.07171445]]
    assert_matches(fit, -871.81413598, [251.40510485, 10.46728596], [6.82459669, 1.54578964], Subject=G)
    assert fit.family_params["sigma"] ** 2 == pytest.approx(654.94000826, rel=1e-3)


def test_sleepstudy_ar1(sleepstudy):
    fit = jg.fit("Reaction ~ Days + (1 | Subject)", sleepstudy, errors=jg.Errors("ar1", "Subject", "Days"))
    assert_matches(fit, -872.41504484, [252.78857436, 10.46688427], Subject=949.90441162)
    assert_allclose(
        fit.variance_components.loc["Residual"].estimate[["var", "rho"]], [1367.613, 0.641424], rtol=1e-3
    )


def test_sleepstudy_gamma(sleepstudy):
    fit = jg.fit("Reaction ~ Days + (1 | Subject)", sleepstudy, family="gamma", method="laplace")
    assert_matches(fit, -883.5783367, [5.53394471, 0.03384509], [0.03227096, 0.00250645], Subject=0.01552182)
    assert fit.family_params["shape"] ** -0.5 == pytest.approx(0.09664165, rel=1e-3)


def test_penicillin(r_data):
    fit = jg.fit("diameter ~ 1 + (1 | plate) + (1 | sample)", r_data("lme4", "Penicillin"))
    assert_matches(fit, -166.09417433, [22.97222222], [0.74459627], plate=0.71499287, sample=3.13519232)
    assert fit.family_params["sigma"] ** 2 == pytest.approx(0.30242536, rel=1e-3)


def test_dyestuff2_ends_on_the_boundary(r_data):
    fit = jg.fit("Yield ~ 1 + (1 | Batch)", r_data("lme4", "Dyestuff2"))
    assert_matches(fit, -81.43651833, [5.6656], [0.66698574], Batch=0.0)
    assert fit.family_params["sigma"] ** 2 == pytest.approx(13.34609931, rel=1e-3)
    assert fit.at_boundary and not fit.effects["Batch"].to_numpy().any()


def test_cbpp(r_data):
    fit = jg.fit(
        "incidence ~ C(period) + (1 | herd)",
        r_data("lme4", "cbpp"),
        family="binomial",
        trials="size",
        method="laplace",
    )
    beta, se = (
        [-1.39853247, -0.99233229, -1.1286713, -1.58031369],
        [0.23247205, 0.30664249, 0.32663781, 0.4274366],
    )
    assert_matches(fit, -92.02628186, beta, se, herd=0.41250006)


@pytest.mark.filterwarnings("error::jaxglmm.ApproximationWarning")
def test_verbagg(r_data):
    formula = "r2 ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)"
    fit = jg.fit(formula, r_data("lme4", "VerbAgg"), family="binomial", method="laplace")
    beta = [0.1990648, 0.0574289, 0.32071743, -1.05880372, -2.10539042, -1.05545572]
    se = [0.40653303, 0.01683884, 0.19192705, 0.25728449, 0.25946829, 0.21078309]
    assert_matches(fit, -4075.69985988, beta, se, id=1.79480742, item=0.2453284)


def test_grouseticks_poisson(r_data):
    formula = "TICKS ~ C(YEAR) + cHEIGHT + (1 | BROOD) + (1 | INDEX) + (1 | LOCATION)"
    fit = jg.fit(formula, r_data("lme4", "grouseticks"), family="poisson", method="laplace")
    beta, se = (
        [0.37278157, 1.18041017, -0.97869616, -0.02376056],
        [0.19637356, 0.2381275, 0.26278853, 0.0034385],
    )
    assert_matches(fit, -890.27133009, beta, se, BROOD=0.56254983, INDEX=0.29323223, LOCATION=0.27954611)


def test_grouseticks_negative_binomial(r_data):
    formula = "TICKS ~ C(YEAR) + cHEIGHT + (1 | BROOD) + (1 | LOCATION)"
    fit = jg.fit(formula, r_data("lme4", "grouseticks"), family="negative_binomial", method="laplace")
    beta, se = (
        [0.52371055, 1.16716868, -0.98824466, -0.02367836],
        [0.19475018, 0.23289395, 0.25710494, 0.00350845],
    )
    assert_matches(fit, -888.90842589, beta, se, BROOD=0.48715765, LOCATION=0.35208148)
    assert fit.family_params["size"] == pytest.approx(3.29300743, rel=1e-3)


def test_stream_salamanders_zero_inflated(external_data):
    data = external_data("stream_salamanders")
    fit = jg.fit("count ~ mined + spp + (1 | site)", data, family="zero_inflated_poisson", method="laplace")
    beta = [
        1.54219948,
        -2.15932082,
        -0.48523348,
        -0.36053073,
        -1.18037479,
        0.03121759,
        -0.66606912,
        -1.86847999,
    ]
    se = [0.17248645, 0.27530353, 0.12395498, 0.11570638, 0.1905943, 0.10388279, 0.12382232, 0.23131745]
    assert_matches(fit, -896.67714108, beta, se, site=0.29309872)
    assert fit.family_params["zero"] == pytest.approx(1 / (1 + np.exp(0.89583507)), rel=1e-3)


def test_wine_ordinal(r_data):
    fit = jg.fit(
        "rating ~ temp + contact + (1 | judge)", r_data("ordinal", "wine"), family="ordinal", method="laplace"
    )
    assert_matches(fit, -81.56540929, [3.0629966, 1.83488491], judge=1.27946088)
    assert_allclose(fit.family_params, [-1.6236669, 1.51336516, 4.22852666, 6.08877253], rtol=1e-3)


@pytest.mark.filterwarnings("error::jaxglmm.ApproximationWarning")
def test_toenail_quadrature(external_data):
    formula = "I(outcome == 'moderate or severe') ~ treatment * time + (1 | patientID)"
    fit = jg.fit(formula, external_data("toenail"), family="binomial", method="quadrature")
    beta, se = (
        [-1.61829063, -0.16075918, -0.39100129, -0.13678795],
        [0.43427655, 0.58394744, 0.04437967, 0.06801339],
    )
    assert_matches(fit, -625.39751566, beta, se, patientID=16.05261755)


@pytest.mark.slow
def test_insteval(r_data):
    data = r_data("lme4", "InstEval")
    fit = jg.fit("y ~ service + (1 | s) + (1 | d)", data)
    assert_matches(
        fit, -118865.30768008, [3.28327938, -0.09113624], [0.01880728, 0.01327052], s=0.10563686, d=0.27120533
    )
    fit = jg.fit("I(y > 3) ~ service + (1 | s) + (1 | d)", data, family="binomial", method="laplace")
    assert_matches(
        fit, -46414.52182803, [-0.16010133, -0.1361925], [0.02977041, 0.02395808], s=0.22662839, d=0.63430912
    )


@pytest.mark.parametrize(
    ("zero", "loglik"), [("~ 1", -1684.8188), ("~ FoodTreatment * SexParent + (1 | Nest)", -1658.8805)]
)
def test_owls_with_zero_inflation(external_data, zero, loglik):
    formula = "SiblingNegotiation ~ FoodTreatment * SexParent + offset(log(BroodSize)) + (1 | Nest)"
    options = {"family": "zero_inflated_negative_binomial_1", "params": {"zero": zero}, "method": "laplace"}
    fit = jg.fit(formula, external_data("owls"), **options)
    assert fit.converged and fit.loglik == pytest.approx(loglik, abs=1e-3)


def test_stream_salamanders_by_the_generalized_poisson(external_data):
    options = {
        "family": jg.families.zero_inflated("generalized_poisson"),
        "params": {"zero": "~ spp + mined"},
    }
    with pytest.warns(jg.ConvergenceWarning, match="the zero"):  # unmined sites have no extra zeros
        fit = jg.fit(
            "count ~ spp + mined + (1 | site)",
            external_data("stream_salamanders"),
            method="laplace",
            **options,
        )
    assert fit.converged and fit.loglik == pytest.approx(-808.4125, abs=1e-3)


def test_soup_with_equidistant_thresholds(r_data):
    formula, options = (
        "SURENESS ~ PROD + (1 | RESP) + (1 | RESP:PROD)",
        {"link": "probit", "method": "laplace"},
    )
    fit = jg.fit(formula, r_data("ordinal", "soup"), family="ordinal_equidistant", **options)
    assert fit.converged and fit.loglik == pytest.approx(-2763.4628, abs=1e-3)


def test_the_two_parameter_item_response_model(r_data):
    options = {"family": "binomial", "covariance": {"id": jg.covariance.reduced_rank(1)}}
    fit = jg.fit("r2 ~ 0 + item + (0 + item | id)", r_data("lme4", "VerbAgg"), **options)
    assert fit.method == "quadrature" and fit.loglik == pytest.approx(-4016.4272, abs=1e-3)
    assert (fit.loadings["id"] > 0.5).all(axis=None) and fit.scores["id"].shape == (316, 1)
    assert max(map(len, fit.summary().splitlines())) <= 100 and fit.summary().count("\n") < 70
