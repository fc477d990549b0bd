"""Saved fits come back whole, and bad files get a clear message."""

import io
import json
import pickle
import subprocess
import sys
import zipfile

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import jaxglmm as jg
from jaxglmm import limits
from tests.saved.league import FORMAT_1, league_model, league_tables


@jg.family(mean=lambda eta: jnp.exp(eta), sample=lambda rng, eta: rng.exponential(np.exp(eta)))
def waiting(y, eta):
    return -eta - y * jnp.exp(-eta)


@jg.covariance.structure(start=[0.5])
def squared(theta):
    return theta[:, None] ** 2


@pytest.fixture(scope="module")
def old():
    return jg.load(FORMAT_1)


@pytest.fixture(scope="module")
def calls():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"agent": np.repeat(np.arange(20), 6), "hour": np.tile(np.arange(6), 20)})
    table["wait"] = rng.exponential(np.exp(0.1 * table.hour + rng.normal(size=20)[table.agent]))
    return table.set_axis([f"call {number}" for number in range(120)])


def assert_same(found, expected, table):
    assert str(found.summary()) == str(expected.summary())
    assert_frame_equal(found.history, expected.history)
    for call in (lambda fit: fit.predict(table, interval=0.9), lambda fit: fit.simulate(2, seed=0)):
        assert_frame_equal(call(found), call(expected), check_exact=True)


def rewritten(tmp_path, name, change):
    """A copy of the kept file, with one member changed."""
    path = tmp_path / "changed.jaxglmm"
    with zipfile.ZipFile(FORMAT_1) as source, zipfile.ZipFile(path, "w") as target:
        for member in source.namelist():
            target.writestr(member, change(source.read(member)) if member == name else source.read(member))
    return path


def as_npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def test_the_kept_file_of_format_1_gives_its_predictions(old):
    table = pd.read_csv(FORMAT_1.with_suffix(".csv"))
    for (response, effects), expected in table.groupby(["response", "effects"]):
        found = old.predict(expected, response=response, effects=effects, interval=0.95)
        assert_allclose(found, expected[found.columns], rtol=1e-6)
    assert "team" in str(old.summary())


@pytest.mark.slow
def test_a_loaded_fit_starts_a_refit(old):
    again = league_model().fit("laplace", start=old)
    assert_allclose(again.loglik, old.loglik, atol=1e-6)
    assert len(again.history) < len(old.history) / 2


def test_another_process_predicts_identically(tmp_path):
    fit, games = league_model().fit("laplace"), league_tables()[1].head()
    fit.save(tmp_path / "fit")
    code = """
import sys, tests.conftest, jaxglmm
from tests.saved.league import league_tables
fit = jaxglmm.load(sys.argv[1])
print(fit.predict(league_tables()[1].head(), response="win", interval=0.95).to_numpy().tobytes().hex())
"""
    command = [sys.executable, "-c", code, tmp_path / "fit"]
    printed = subprocess.run(
        command, check=True, capture_output=True, text=True, cwd=FORMAT_1.parents[2]
    ).stdout
    assert printed.strip() == fit.predict(games, response="win", interval=0.95).to_numpy().tobytes().hex()


def test_a_fit_pickles_after_use(old):
    expected = old.predict(response="win", interval=0.95)
    assert_frame_equal(pickle.loads(pickle.dumps(old)).predict(response="win", interval=0.95), expected)


@pytest.mark.slow
def test_users_functions_are_passed_back_in(calls, tmp_path):
    formula, path = "wait ~ poly(hour, 2) + (1 | agent)", tmp_path / "fit"
    fit = jg.fit(formula, calls, family=waiting, covariance={"agent": squared}, method="laplace")
    fit.save(path)
    with pytest.raises(jg.InputError, match="'squared'"):
        jg.load(path, families={"waiting": waiting})
    with pytest.raises(jg.InputError, match="'waiting'"):
        jg.load(path, structures={"squared": squared})
    loaded = jg.load(path, families={"waiting": waiting}, structures={"squared": squared})
    assert_same(loaded, fit, calls.iloc[[5]])
    assert_same(pickle.loads(pickle.dumps(fit)), fit, calls.iloc[[5]])
    assert_allclose(loaded.predict(calls.iloc[[5]]), fit.fitted().iloc[5])


@pytest.mark.slow
def test_correlated_errors_and_a_failed_fit_come_back(calls, tmp_path):
    options = {"errors": jg.Errors("ar1", subject="agent", visit="hour"), "reml": True}
    fit = jg.fit("log(wait) ~ bs(hour, df=4)", calls, **options)
    fit.save(tmp_path / "fit")
    assert_same(jg.load(tmp_path / "fit"), fit, calls)
    with pytest.warns(jg.ConvergenceWarning):
        failed = jg.fit("log(wait) ~ bs(hour, df=4)", calls, max_iterations=np.int64(1), **options)
    failed.save(tmp_path / "fit")
    loaded = jg.load(tmp_path / "fit")
    assert not loaded.converged
    assert loaded.notes == failed.notes


def test_a_failed_save_leaves_the_old_file_alone(old, tmp_path, monkeypatch):
    (path := tmp_path / "fit").write_text("old")
    with monkeypatch.context() as patch:
        patch.setattr(limits, "MAX_SAVED_ARRAYS", 3)
        with pytest.raises(jg.InputError, match="too large"):
            old.save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"
    path.chmod(0o600)
    mode = path.stat().st_mode
    old.save(path)
    assert jg.load(path).loglik == old.loglik
    assert path.stat().st_mode == mode
    with pytest.raises(jg.InputError, match="folder"):
        old.save(tmp_path / "absent" / "fit")


@pytest.mark.parametrize("kept", [0, 2, 100, 3000, -1])
def test_a_truncated_file_is_refused(tmp_path, kept):
    (tmp_path / "fit").write_bytes(FORMAT_1.read_bytes()[:kept])
    with pytest.raises(jg.InputError, match="truncated"):
        jg.load(tmp_path / "fit")


def test_a_flipped_byte_is_refused_or_changes_nothing(old, tmp_path):
    whole, refused = FORMAT_1.read_bytes(), 0
    for place in range(0, len(whole), 97):
        (tmp_path / "fit").write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            loaded = jg.load(tmp_path / "fit")
        except jg.InputError:
            refused += 1
        else:
            assert loaded.fitted().keys() == old.fitted().keys()
            assert loaded.residuals(response="score").equals(old.residuals(response="score"))
    assert refused > len(whole) / 97 / 2


def test_foreign_files_are_refused(tmp_path):
    (tmp_path / "pickled").write_bytes(pickle.dumps({"a": 1}))
    np.savez(tmp_path / "arrays.npz", a=np.ones(2))
    for path in (
        tmp_path / "pickled",
        tmp_path / "arrays.npz",
        rewritten(tmp_path, "fit.json", lambda _: "[]"),
    ):
        with pytest.raises(jg.InputError, match="not a saved fit"):
            jg.load(path)


@pytest.mark.parametrize(
    ("member", "change", "message"),
    [
        ("fit.json", lambda text: json.dumps(json.loads(text) | {"version": 4}), "newer"),
        ("fit.json", lambda text: json.dumps(json.loads(text) | {"solution": {}}), "damaged"),
        ("fit.json", lambda text: text.replace(b"~ at_home", b"~ print(at_home)"), "print"),
        ("theta.npy", lambda _: as_npy(np.ones(2)), "shape"),
        ("theta.npy", lambda _: as_npy(np.array([None])), "damaged"),
        (
            "theta.npy",
            lambda _: as_npy(np.ones(9)).replace(b"(9,), }" + b" " * 12, b"(9000000000000,), }"),
            "header",
        ),
    ],
)
def test_changed_contents_are_refused(tmp_path, member, change, message):
    with pytest.raises(jg.InputError, match=message):
        jg.load(rewritten(tmp_path, member, change))


@pytest.mark.parametrize("limit", ["MAX_SAVED_BYTES", "MAX_SAVED_TEXT_BYTES", "MAX_SAVED_ARRAYS"])
def test_an_oversized_file_is_refused(monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 10)
    with pytest.raises(jg.InputError, match="too large"):
        jg.load(FORMAT_1)
