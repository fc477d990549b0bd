"""A fit does not depend on the order of rows, terms or responses, on names, or on units."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import jaxglmm as jg
from tests.awkward import assert_same_fit, close, make_table

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

# Each example is a fit, so shrinking would take minutes.
seeded = settings(max_examples=6, derandomize=True, deadline=None, database=None, phases=[Phase.generate])

TABLE = make_table()
MODELS = {
    "slopes": ("y", ["x", "arm", "(x | g)", "(1 | h)"], {}),
    "binary": ("won", ["x", "arm", "(1 | g)"], {"family": "binomial"}),
    "counts": ("count", ["x", "arm", "offset(log_exposure)", "(1 | g)"], {"family": "poisson"}),
}
each_model = pytest.mark.parametrize("model", MODELS)


def fit(model, table, terms=None):
    outcome, as_listed, options = MODELS[model]
    return jg.fit(f"{outcome} ~ {' + '.join(terms or as_listed)}", table, **options)


@cache
def reference(model):
    return fit(model, TABLE)


def labels(n):
    text = st.text("ab1_:.é<", min_size=1, max_size=4).map("k{}".format)
    return st.one_of(
        st.lists(kind, min_size=n, max_size=n, unique=True) for kind in (text, st.integers(-(2**62), 2**62))
    ).flatmap(st.permutations)


@each_model
@seeded
@given(order=st.permutations(range(len(TABLE))))
def test_row_order(model, order):
    got = fit(model, TABLE.loc[order])
    assert_same_fit(got, reference(model))
    assert list(got.fitted().index) == order
    close(got.fitted(), reference(model).fitted()[order])


@pytest.mark.filterwarnings("ignore:Some labels of the group")  # such as "k1" and "k1."
@each_model
@seeded
@given(groups=labels(20), arms=st.permutations(["low", "Mid", "über"]))
def test_level_names(model, groups, arms):
    arms = dict(zip("abc", arms, strict=True))
    renamed = TABLE.assign(g=pd.Series(groups)[TABLE.g].to_numpy(), arm=TABLE.arm.map(arms))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Some labels")  # they may differ only in punctuation
        got, expected = fit(model, renamed), reference(model)
    close(got.loglik - expected.loglik, 0)
    close(got.covariance["g"], expected.covariance["g"])
    close(got.effects["g"].loc[groups], expected.effects["g"])
    close(got.effect_se["g"].loc[groups], expected.effect_se["g"])
    close(got.predict(renamed, interval=0.9), expected.predict(TABLE, interval=0.9))
    # The reference level may change, but no difference between two levels does.
    c, a = (got.coef.get(f"arm[T.{arms[level]}]", 0) for level in "ca")
    close(c - a, expected.coef["arm[T.c]"])


@each_model
@seeded
@given(data=st.data())
def test_term_order(model, data):
    assert_same_fit(fit(model, TABLE, data.draw(st.permutations(MODELS[model][1]))), reference(model))


@each_model
@seeded
@given(power=st.integers(-9, 9), sign=st.sampled_from([1, -1]), centre=st.sampled_from([2000, 0, -30]))
def test_covariate_scale(model, power, sign, centre):
    unit = sign * 10.0**power
    rescaled = TABLE.assign(x=unit * (TABLE.x + centre))
    got, expected = fit(model, rescaled), reference(model)
    assert got.converged and not got.at_boundary
    close(got.loglik - expected.loglik, 0)
    close([got.coef["x"] * unit, got.se["x"] * abs(unit)], [expected.coef["x"], expected.se["x"]])
    close(got.predict(rescaled, interval=0.9), expected.predict(TABLE, interval=0.9))
    size = len(got.covariance["g"])
    back = np.array([[1, unit * centre], [0, unit]])[:size, :size]
    close(back @ got.covariance["g"].to_numpy() @ back.T, expected.covariance["g"])


@cache
def joint(order):
    table = TABLE.assign(y=TABLE.y + np.sin(TABLE.g), z=TABLE.z + np.cos(TABLE.g))
    responses = {
        "y": jg.Response("y ~ x + (1 |all| g)", table[table.g != 0]),
        "z": jg.Response("z ~ x + (1 |all| g)", table[::-2]),
        "count": jg.Response("count ~ x + (1 |all| g)", table[table.g != 19], family="poisson"),
    }
    return jg.Model({name: responses[name] for name in order}).fit()


@settings(seeded, max_examples=3)
@given(order=st.permutations(["y", "z", "count"]))
def test_response_order(order):
    got, expected = joint(tuple(order)), joint(("y", "z", "count"))
    assert_same_fit(got, expected)
    for name, predicted in expected.predict(TABLE).items():
        close(got.predict(TABLE, response=name), predicted)


@pytest.mark.slow
def test_each_term_keeps_its_structure_when_everything_is_reordered():
    table = TABLE.assign(y=TABLE.y + np.sin(TABLE.h) * TABLE.z)
    structures = {"g": "compound_symmetry", "h": "diagonal"}
    expected = jg.fit("y ~ x + arm + (x | g) + (z | h)", table, covariance=structures)
    mixed = table.sample(frac=1, random_state=0).assign(h=lambda own: 11 - own.h)
    got = jg.fit("y ~ (z | h) + (x | g) + arm + x", mixed, covariance=structures)
    close(got.loglik - expected.loglik, 0)
    close(got.variance_components.loc[expected.variance_components.index], expected.variance_components)
    close(got.effects["h"][::-1], expected.effects["h"])
    assert got.covariance["h"].iloc[0, 1] == 0 != got.covariance["g"].iloc[0, 1]
    close(*np.diag(got.covariance["g"]))
