"""Untidy tables, from the fit through to prediction, simulation, resampling and storage."""

import html
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxglmm as jg
from jaxglmm.exceptions import DataWarning, InputError
from tests.awkward import (
    BINARY,
    COUNT,
    NORMAL,
    assert_dense_maximum,
    assert_same_fit,
    close,
    make_table,
    reloaded,
    same_level,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")


@pytest.fixture(scope="module")
def plain():
    return jg.fit(NORMAL, make_table())


def test_the_plain_fit_is_the_dense_maximum(table, plain):
    ZZ = same_level(table.g)
    sds = assert_dense_maximum(plain, table, lambda g, e: g**2 * ZZ + e**2 * np.eye(len(ZZ)), [0.5, 0.5])
    close([plain.covariance["g"].iloc[0, 0], plain.family_params["sigma"] ** 2], sds**2)


KINDS = {
    "polars": lambda table: pl.from_pandas(table.convert_dtypes()),
    "polars with NaN": lambda table: pl.from_pandas(table, nan_to_null=False),
    "polars enum": lambda table: pl.from_pandas(table).cast({"arm": pl.Enum(["0", "a", "b", "c"])}),
    "pyarrow": lambda table: pa.Table.from_pandas(table.convert_dtypes()),
    "pyarrow-backed": lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
    "nullable": lambda table: table.convert_dtypes(),
    "arrays": lambda table: {name: values.to_numpy() for name, values in table.items()},
    "float32": lambda table: table.astype(dict.fromkeys(["y", "x", "g"], "float32")),
    "unused categories": lambda table: table.astype(
        {"arm": pd.CategoricalDtype(["0", "a", "b", "c", "d"]), "g": pd.CategoricalDtype(range(40, -9, -1))}
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_table_gives_the_same_fit(table, kind, tmp_path):
    for row, name in enumerate(["y", "x", "arm", "g"]):
        table[name] = table[name].mask(table.index == row)
    fit, expected = jg.fit(NORMAL, KINDS[kind](table)), jg.fit(NORMAL, table[4:])
    assert_same_fit(fit, expected)
    assert fit.n_dropped == 4
    for predicted in (reloaded(fit, tmp_path).predict(table), expected.predict(KINDS[kind](table))):
        assert list(predicted.isna()[:4]) == [False, True, True, True]
        close(predicted[4:], expected.fitted())


@pytest.mark.parametrize("dtype", ["uint8", "int8", "Int8", "int8[pyarrow]", "float16", "float32"])
def test_narrow_columns_do_not_overflow(table, dtype):
    table = table.assign(x=16 * table.x + 90, y=np.round(10 * table.y) + 50, w=100.0 + table.h)
    formula = "y ~ x + I(x * x) + x:h + (1 | g)"
    narrow = table.astype(dict.fromkeys(["y", "x", "h", "g", "w"], dtype))
    assert_same_fit(jg.fit(formula, narrow, weights="w"), jg.fit(formula, table, weights="w"))


INDEXES = {
    "shuffled": lambda table: table.index,
    "repeated": lambda table: table.index % 7,
    "two levels": lambda table: pd.MultiIndex.from_arrays([table.arm.to_numpy(), table.index]),
}


@pytest.mark.parametrize("index", INDEXES)
def test_gaps_on_different_rows_share_one_mask(table, index, tmp_path):
    table = table.assign(w=1.0 + table.h % 2, unused=np.nan).sample(frac=1, random_state=1)
    table.index = INDEXES[index](table)
    gaps = {"count": 3, "x": 20, "g": 50, "w": 51, "log_exposure": 179}
    for name, row in gaps.items():
        table[name] = table[name].mask(np.arange(len(table)) == row)
    kept = table.dropna(subset=list(gaps))
    options = {"family": "poisson", "weights": "w", "offset": "log_exposure"}
    fit, expected = jg.fit(COUNT, table, **options), jg.fit(COUNT, kept.reset_index(drop=True), **options)

    assert_same_fit(fit, expected)
    assert (fit.n_dropped, fit.n_obs) == (5, kept.w.sum())
    assert "5 dropped" in str(fit.summary())
    for output in (lambda f: f.fitted(), lambda f: f.residuals(), lambda f: f.simulate(2, seed=1)):
        for own in (fit, reloaded(fit, tmp_path)):
            assert output(own).index.equals(kept.index)
            close(output(own), output(expected))
    predicted = fit.predict(table)
    assert predicted.index.equals(table.index)
    assert list(np.flatnonzero(predicted.isna())) == [20, 50, 179]
    close(fit.bootstrap(2, seed=1).replicates, expected.bootstrap(2, seed=1).replicates)
    close(fit.jackknife("h").se, expected.jackknife("h").se)


def test_offsets_double_predictions_in_the_bootstrap_too(table, tmp_path):
    argument = jg.fit(COUNT, table, family="poisson", offset="log_exposure")
    written = jg.fit(f"{COUNT} + offset(log(exposure))", table, family="poisson")
    assert_same_fit(argument, written)
    doubled = table.assign(exposure=2 * table.exposure, log_exposure=np.log(2 * table.exposure))
    for fit in (argument, written, reloaded(argument, tmp_path), reloaded(written, tmp_path)):
        close(fit.predict(doubled), 2 * fit.fitted())
        for effects in ("fitted", "none", "average"):
            options = {"effects": effects, "interval": 0.9}
            close(fit.predict(doubled, **options), 2 * fit.predict(table, **options))
        close(fit.bootstrap(2, statistic=lambda f: f.predict(doubled).sum() / f.fitted().sum()).replicates, 2)
        with pytest.raises(InputError, match="exposure"):
            fit.predict(table[["x", "arm", "g"]])


def test_simulation_and_the_bootstrap_keep_the_offset(table):
    fit = jg.fit(COUNT, table, family="poisson", offset="log_exposure")
    mean = fit.simulate(400, effects="fitted", seed=1).mean(axis=1)
    assert (np.abs(mean - fit.fitted()) < 4.5 * np.sqrt(fit.fitted() / 400)).all()
    # Outcomes drawn without the offset would lower the intercept by 0.9, which is five standard errors.
    bias = fit.bootstrap(20, seed=1, statistic=lambda f: f.coef).bias
    assert (bias.abs() < fit.se).all()


WEIGHTED = {
    "normal": (NORMAL, {}),
    "reml": (NORMAL, {"reml": True}),
    "poisson": (COUNT, {"family": "poisson"}),
    "binomial": ("wins ~ x + arm + (1 | g)", {"family": "binomial", "trials": 6}),
    "first order": (COUNT, {"family": "poisson", "method": "first_order"}),
    "laplace": (COUNT, {"family": "poisson", "method": "laplace"}),
    "quadrature": (COUNT, {"family": "poisson", "method": "quadrature"}),
    "ep": (COUNT, {"family": "poisson", "method": "ep"}),
}


@pytest.mark.parametrize("case", WEIGHTED)
def test_weights_repeat_and_drop_rows(table, case):
    formula, options = WEIGHTED[case]
    table["w"] = np.where(table.g == 4, 0, table.h % 4)
    weighted = jg.fit(formula, table, weights="w", **options)
    repeated = jg.fit(formula, table.loc[table.index.repeat(table.w)], **options)
    assert_same_fit(weighted, repeated)
    assert weighted.n_dropped == (table.w == 0).sum()
    close(weighted.bic, repeated.bic)
    close(weighted.predict(table, interval=0.9), repeated.predict(table, interval=0.9))


def test_rows_without_trials_are_dropped(table):
    table = table.assign(n=np.where(table.h == 0, 0, 6), wins=table.wins * (table.h != 0))
    expected = jg.fit("wins ~ x + arm + (1 | g)", table[table.n > 0], family="binomial", trials=6)
    assert_same_fit(jg.fit("wins ~ x + arm + (1 | g)", table, family="binomial", trials="n"), expected)
    assert_same_fit(jg.fit("cbind(wins, n - wins) ~ x + arm + (1 | g)", table, family="binomial"), expected)


def test_long_ids_match_as_integers_and_as_floats(table, plain, tmp_path):
    table["g"] += 9_000_000_001
    merged = table.astype({"g": object})
    merged.loc[::2, "g"] = [float(label) for label in table.g[::2]]
    fit = reloaded(jg.fit(NORMAL, merged), tmp_path)
    assert list(fit.effects["g"].index) == list(table.g.unique())
    for new in (table, table.astype({"g": float})):
        close(fit.predict(new), plain.fitted())


@pytest.mark.slow
def test_200000_long_ids_take_linear_memory():
    rng, n = np.random.default_rng(0), 200_000
    pairs = rng.normal(size=(n, 1)) + rng.normal(size=(n, 2))
    data = {"y": pairs.ravel(), "id": np.repeat(9_000_000_001 + np.arange(n), 2)}
    tracemalloc.start()
    try:
        fit = jg.fit("y ~ (1 | id)", data, memory_limit=1)
        predicted = fit.predict({"id": [9_000_000_008.0]})
        assert tracemalloc.get_traced_memory()[1] < 1_000 * len(data["y"])
    finally:
        tracemalloc.stop()
    # The balanced one-way layout has closed forms.
    means, within = pairs.mean(axis=1), pairs.var(axis=1, ddof=1).mean()
    between = means.var() - within / 2
    close([fit.covariance["id"].iloc[0, 0], fit.family_params["sigma"] ** 2], [between, within])
    close(predicted, means.mean() + between / means.var() * (means[7] - means.mean()))


def test_look_alike_labels_stay_apart(table, plain):
    labels = ["north", "North", "north ", *(f"site {k}" for k in range(17))]
    table["g"] = np.array(labels)[table.g]
    with pytest.warns(DataWarning, match="'North' and 'north'"):
        fit = jg.fit(NORMAL, table)
    close(fit.effects["g"].loc[labels], plain.effects["g"])
    close(fit.predict(table), plain.fitted())


def test_float32_values_are_the_numbers_that_they_print_as(table):
    table = table.assign(g=table.g / 10, dose=table.h / 10)
    narrow = table.astype({"g": "float32", "dose": "float32"})
    formula = "y ~ x + I(dose > 0.3) + I(dose == 0.1) + (1 | g)"
    fit, expected = jg.fit(formula, narrow), jg.fit(formula, table)
    assert_same_fit(fit, expected)
    close(fit.predict(table), expected.fitted())
    close(expected.predict(narrow), expected.fitted())


def test_masked_ids_stay_exact(table):
    ids = np.ma.array(2**60 + table.g, mask=table.h == 0)
    fit = jg.fit(NORMAL, {**table.to_dict("list"), "g": ids})
    close(fit.effects["g"], jg.fit(NORMAL, table[table.h != 0]).effects["g"])


@pytest.mark.parametrize(
    ("name", "spoil", "message"),
    [
        ("g", lambda own: (20_000_000 + own.g).astype("float32"), "'g'.*may have merged"),
        ("g", lambda own: np.where(own.h < 6, own.g * 0.1, own.g / 10), "0.3 and 0.30000000000000004"),
        ("g", lambda own: own.g.map({0: "nan", 1: "a"}).fillna("b"), "the text 'nan'"),
        ("g", lambda own: np.where(own.g < 9, "\xe9", "e\u0301"), "differ only in.*encoding"),
        ("x", lambda own: own.z.map("{:.2f} kg".format), "'x' is text with 1.. distinct values.*kg"),
    ],
)
def test_labels_that_are_seldom_meant_get_a_warning(table, name, spoil, message):
    with pytest.warns(DataWarning, match=message):
        jg.Model({"y": jg.Response(NORMAL, table.assign(**{name: spoil}))})


@pytest.mark.parametrize(
    ("formula", "x", "message"),
    [
        (NORMAL, [f"\N{MINUS SIGN}{k}.5" for k in range(180)], "'x' holds numbers stored as text"),
        (NORMAL, pd.period_range("2020", periods=180, freq="M"), "'x' holds dates"),
        ("y ~ x + y", range(180), "'y' is also a predictor"),
    ],
)
def test_covariates_that_cannot_be_meant_are_refused(table, formula, x, message):
    with pytest.raises(InputError, match=message):
        jg.fit(formula, table.assign(x=x))


@pytest.mark.parametrize("text", ["1,5", "3 ", "n/a"])
def test_text_in_a_numeric_column_of_new_data_is_named(table, plain, text):
    with pytest.raises(InputError, match=f"'x'.*'{text}'"):
        plain.predict(table[:2].assign(x=[text, text]))


@pytest.mark.parametrize(
    ("labels", "dtype"),
    [
        ((False, True), bool),
        ((False, True), "boolean"),
        ((False, True), "bool[pyarrow]"),
        (("no", "yes"), str),
        (("well", "ill"), pd.CategoricalDtype(["well", "unused", "ill"])),
    ],
)
def test_binary_outcomes_give_one_fit_and_name_the_event(table, labels, dtype, tmp_path):
    labelled = table.assign(won=table.won.map(dict(enumerate(labels))).astype(dtype))
    fit, expected = jg.fit(BINARY, labelled, family="binomial"), jg.fit(BINARY, table, family="binomial")
    assert_same_fit(fit, expected)
    fit = reloaded(fit, tmp_path)
    assert f"event: {labels[1]};" in str(fit.summary())
    assert (fit.simulate(seed=1) == labels[1]).equals(expected.simulate(seed=1) == 1)


def test_odd_column_names_work_and_stay_text(table, plain, tmp_path):
    names = {"y": "réponse <b>", "x": "a b", "arm": "a-b", "g": "<i>site</i>"}
    odd = table.assign(arm=table.arm.replace({"c": "c<script>"})).rename(columns=names)
    fit = reloaded(jg.fit("`réponse <b>` ~ `a b` + `a-b` + (1 | `<i>site</i>`)", odd), tmp_path)
    close(fit.coef, plain.coef)
    close(fit.predict(odd), plain.fitted())
    page = fit.summary()._repr_html_()
    for text in (*names.values(), "c<script>"):
        assert html.escape(text) in page
    assert not any(text in page for text in ("réponse <b>", "<i>site", "<script>"))
    with pytest.raises(InputError, match="Did you mean 'réponse <b>'"):
        jg.fit("`reponse <b>` ~ `a b`", odd)
