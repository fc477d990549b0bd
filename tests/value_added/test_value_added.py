import pickle
from functools import cache

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxglmm as jg
from jaxglmm.value_added.records import Records

# A teacher's effects on this year's scores, on the next year's, and on attendance.
TEACHERS = np.array([[1.0, 0.4, 0.3], [0.4, 0.4, 0.1], [0.3, 0.1, 0.25]])


def simulate(n_years, n_teachers, class_size, seed):
    """Students with a variance of 1.5 and errors with a variance of 1, who stay with probit 0.6 + effect."""
    rng, size = np.random.default_rng(seed), n_teachers * class_size
    lasting, present, tables = rng.normal(0, np.sqrt(1.5), size), np.ones(size, dtype=bool), []
    for year in range(1, n_years + 1):
        teacher = rng.permutation(size) % n_teachers
        now, later, attendance = rng.multivariate_normal(np.zeros(3), TEACHERS, n_teachers)[teacher].T
        x = rng.normal(size=size)
        columns = {"score": 10 * year + 0.5 * x + lasting + now + rng.normal(size=size), "x": x}
        tables.append(
            pd.DataFrame({"student": np.arange(size), "year": year, "teacher": teacher, **columns})[present]
        )
        lasting, present = lasting + later, rng.normal(0.6 + attendance) > 0
    return pd.concat(tables, ignore_index=True)


@cache
def ragged():
    """Shuffled, with dropout, gaps, late entry, missing scores and missing links."""
    table, rng = simulate(3, 12, 14, seed=1).query("year > 1 or student > 15"), np.random.default_rng(2)
    holes = {name: table[name].mask(rng.random(len(table)) < 0.08) for name in ("score", "teacher")}
    return table.assign(**holes).sample(frac=1, random_state=3)


@cache
def ragged_fit(persistence, student_effects, attendance=False):
    return jg.value_added.fit(
        ragged(),
        fixed="0 + C(year) + x",
        persistence=persistence,
        student_effects=student_effects,
        attendance=attendance,
    )


def across_years(G, persistence, n_years):
    """The covariance of a teacher's effects in the year taught and in each later one."""
    later = np.arange(n_years) > 0
    loadings = {
        "complete": np.ones((n_years, 1)),
        "zero": ~later[:, None],
        "reduced": np.column_stack([~later, later])[:, :n_years],
    }.get(persistence, np.eye(n_years))
    return loadings @ G.to_numpy() @ loadings.T


@pytest.mark.parametrize(
    ("persistence", "student_effects"),
    [("generalized", "G"), ("reduced", "R"), ("variable", "R"), ("complete", "R"), ("zero", "R")],
)
def test_likelihood_and_effects_match_a_dense_multivariate_normal(persistence, student_effects):
    model, rows = ragged_fit(persistence, student_effects), ragged().dropna(subset="score")
    fit, time, student = model.fit, rows.year.to_numpy() - 1, rows.student.to_numpy()
    if student_effects == "R":
        within = fit.error_covariance["score"].to_numpy()
    else:
        within = fit.covariance["student"].iloc[0, 0] + np.diag(np.exp(2 * fit.family_params))
    V, with_effects = within[np.ix_(time, time)] * (student[:, None] == student), {}
    links = ragged().pivot(index="student", columns="year", values="teacher").loc[student]
    for year in (1, 2, 3):
        G = np.pad(across_years(fit.covariance[f"teacher in {year}"], persistence, 4 - year), (year - 1, 0))
        teacher = links[year].to_numpy()
        V += G[np.ix_(time, time)] * (teacher[:, None] == teacher)
        for label in range(12):
            with_effects[year, label] = G[year - 1, year - 1], G[year - 1, time] * (teacher == label)
    residual = rows.score.to_numpy() - np.column_stack([np.eye(3)[time], rows.x]) @ fit.coef.to_numpy()
    assert fit.converged
    assert fit.loglik == pytest.approx(stats.multivariate_normal(cov=V).logpdf(residual), abs=1e-6)

    prior, C = map(np.array, zip(*with_effects.values(), strict=True))
    gain, teachers = np.linalg.solve(V, C.T).T, model.teachers.loc[list(with_effects)]
    np.testing.assert_allclose(teachers.effect, gain @ residual, atol=1e-6)
    np.testing.assert_allclose(teachers.se, np.sqrt(prior - (gain * C).sum(1)), atol=1e-6)
    assert teachers.students.tolist() == ragged().groupby(["year", "teacher"]).size().tolist()
    assert model.teachers.loc[2].effect.is_monotonic_decreasing


def test_persistence_parameters_rebuild_the_covariance():
    model = ragged_fit("variable", "R")
    G, shares = model.fit.covariance["teacher in 1"], np.r_[1, model.persistence.estimate.loc[1]]
    assert model.persistence.index.tolist() == [(1, 2), (1, 3), (2, 3)]
    np.testing.assert_allclose(G, G.iloc[0, 0] * np.outer(shares, shares))
    with pytest.raises(jg.InputError, match="Only persistence='variable'"):
        _ = ragged_fit("zero", "R").persistence


@pytest.mark.slow
def test_persistence_has_the_standard_error_of_a_model_written_in_it():
    @jg.covariance.structure(start=[1.0, 0.5])
    def sd_and_share(theta):
        loadings = theta[0] * jnp.array([1.0, theta[1]])
        return jnp.outer(loadings, loadings)

    table = simulate(2, 20, 14, seed=4)
    first = table.student.map(table.query("year == 1").set_index("student").teacher)
    by_hand = jg.fit(
        "score ~ 0 + C(year) + (0 + C(year) | first) + (1 | mm(second))",
        table.assign(first=first, second=table.teacher.where(table.year == 2)),
        errors=jg.Errors("unstructured", subject="student", visit="year"),
        covariance={"first": sd_and_share},
    )
    share = jg.value_added.fit(table, persistence="variable").persistence.loc[1, 2]
    np.testing.assert_allclose(share, by_hand.variance_components.loc["first", "theta[1]"], rtol=1e-3)


@pytest.fixture(scope="module")
def gpvam(external_data):
    table = external_data("vam_data")
    return lambda **options: jg.value_added.fit(table, score="y", fixed="0 + C(year) + cont_var", **options)


def own_year_variances(fit):
    return [fit.covariance[f"teacher in {year}"].iloc[0, 0] for year in (1, 2, 3)]


@pytest.mark.slow
def test_complete_persistence_matches_gpvam(gpvam):
    fit = gpvam(persistence="complete").fit
    assert fit.loglik == pytest.approx(-12619.8220, abs=1e-3)
    np.testing.assert_allclose(own_year_variances(fit), [10.1447, 8.7469, 20.2456], rtol=1e-3)
    np.testing.assert_allclose(np.diag(fit.error_covariance["score"]), [52.9792, 52.8866, 53.0407], rtol=1e-3)


@pytest.mark.slow
def test_variable_persistence_matches_gpvam(gpvam):
    model = gpvam(persistence="variable")
    assert model.fit.loglik == pytest.approx(-12422.7450, abs=1e-3)
    np.testing.assert_allclose(own_year_variances(model.fit), [26.59, 18.247, 19.737], rtol=1e-3)
    np.testing.assert_allclose(model.persistence.estimate, [0.3939, 0.4219, 0.3695], rtol=1e-3)


@pytest.mark.slow
def test_generalized_persistence_converges_above_where_gpvam_stops(gpvam):
    in_r, in_g = gpvam(student_effects="R").fit, gpvam(student_effects="G").fit
    assert in_r.converged and in_r.loglik >= -12421.9538
    assert in_g.converged and in_g.loglik >= -12422.1984
    assert in_r.coef["cont_var"] == pytest.approx(1.0036, rel=1e-3)
    assert in_g.covariance["student"].iloc[0, 0] == pytest.approx(24.457, rel=1e-3)


@pytest.mark.slow
def test_informative_dropout_recovers_its_parameters():
    table = simulate(2, 150, 20, seed=5)
    fit = jg.value_added.fit(table, fixed="0 + C(year) + x", student_effects="G", attendance=True).fit
    names, components = fit.covariance["teacher in 1"].columns, fit.variance_components
    truth = {("teacher in 2", "var(in 2)"): 1.0, ("student", "var(Intercept)"): 1.5}
    for a, b in zip(*np.triu_indices(3), strict=True):
        truth["teacher in 1", f"var({names[a]})" if a == b else f"cov({names[a]}, {names[b]})"] = TEACHERS[
            a, b
        ]
    found = components.loc[list(truth)]
    assert fit.converged and (found.se < 0.16).all()
    assert (abs(found.estimate - list(truth.values())) < 3 * found.se).all()
    assert (abs(fit.coef - [10, 20, 0.5, 0.6]) < 3 * fit.se).all()
    assert (abs(fit.family_params) < 3 * fit.family_params_se).all()


@pytest.mark.slow
def test_attendance_under_variable_persistence_and_the_moves_in_rank():
    mar, mnar = ragged_fit("variable", "R"), ragged_fit("variable", "R", attendance=True)
    seen = ragged().dropna(subset=["score", "teacher"], how="all")
    assert mnar.fit.converged
    assert mnar.fit.n_obs - mar.fit.n_obs == (seen.year < 3).sum()
    assert np.linalg.matrix_rank(mnar.fit.covariance["teacher in 1"].iloc[:3, :3], tol=1e-8) == 1
    assert mnar.persistence.se.notna().all()

    scored = set(ragged().query("year == 2 and score == score").student)
    stayed = seen.query("year == 1").assign(stayed=lambda rows: rows.student.isin(scored))
    assert mnar.teachers.loc[1].attendance.corr(stayed.groupby("teacher").stayed.mean()) > 0.5

    changes = jg.value_added.rank_changes(mar, pickle.loads(pickle.dumps(mnar)))
    assert changes.rise.abs().is_monotonic_decreasing
    assert changes.rise.to_dict() == (mar.teachers["rank"] - mnar.teachers["rank"]).to_dict()
    with pytest.raises(jg.InputError, match="without attendance=, and then"):
        jg.value_added.rank_changes(mnar, mar)
    with pytest.raises(jg.InputError, match="differ in persistence"):
        jg.value_added.rank_changes(ragged_fit("zero", "R"), mnar)


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_named_years_keep_their_stated_order_and_empty_rows_change_nothing(library):
    grades = ["K", "1st", "2nd"]
    every_year = ragged().set_index(["student", "year"]).unstack().stack(future_stack=True).reset_index()
    table = every_year.assign(year=pd.Categorical.from_codes(every_year.year - 1, grades, ordered=True))
    if library == "polars":
        pl = pytest.importorskip("polars")
        columns = {name: table[name].to_numpy(object, na_value=None).tolist() for name in table}
        table = pl.DataFrame(columns, schema_overrides={"year": pl.Enum(grades)})
    model = jg.value_added.fit(table, fixed="0 + C(year) + x", persistence="complete")
    expected = ragged_fit("complete", "R")
    assert model.teachers.index.unique("year").tolist() == grades
    np.testing.assert_allclose(model.teachers, expected.teachers, atol=1e-5)


def test_a_blank_teacher_is_no_teacher():
    table = pd.DataFrame(
        {"student": [1, 1, 2, 2, 3, 3], "year": [1, 2] * 3, "score": [1, 2, 1, None, None, 3]}
    )
    records = Records(
        table.assign(teacher=[*"aba", "", " ", "b"]), **{name: name for name in [*table, "teacher"]}
    )
    assert list(records.teacher_labels) == ["a", "b"]
    assert records.attendance()[0].tolist() == [True, False, True, False, False, False]


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"year": ["K", "1", "K", "1"]}, {}, "no stated order"),
        ({"year": [1, 1, 1, 2]}, {}, "student 1 has several rows in the year 1"),
        ({"year": [1, 2, None, 2]}, {}, "Row 2 has no 'year'"),
        ({"year": [1] * 4, "student": [1, 2, 3, 4]}, {}, "two years or more"),
        ({"score": [1.0, None, 2.0, None]}, {}, "year 2 has no score"),
        ({"teacher": [None] * 4}, {}, "names no teacher"),
        ({"in 1": [0] * 4}, {}, "column 'in 1' of its own"),
        ({}, {"score": "math"}, "no column 'math'"),
        ({}, {"fixed": "score ~ 1"}, "right side of a formula"),
        ({}, {"persistence": "full"}, "persistence must be"),
        ({}, {"student_effects": "both"}, "student_effects must be"),
        ({}, {"attendance": True}, "no such year"),
    ],
)
def test_bad_records_are_refused(changes, options, message):
    table = {"student": [1, 1, 2, 2], "year": [1, 2, 1, 2], "teacher": list("abcd"), "score": [1, 2, 4, 3]}
    with pytest.raises(jg.InputError, match=message):
        jg.value_added.fit(table | changes, **options)
