"""Groups, their part of Z, and new rows."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from jaxglmm.design import Response, build_design
from jaxglmm.exceptions import DataWarning, InputError

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def games():
    return pd.DataFrame(
        {
            "home": ["b", "a", "c", "a", "b", "c"],
            "away": ["a", "c", "b", "b", "d", "a"],
            "y": [1, 3, 0, 2, 2, 4],
            "win": [0, 1, 1, 0, 1, 0],
            "x": [0.5, 1.5, 2.0, 3.0, 1.0, 4.0],
            "visit": ["10", "2", "1", "10", "2", "1"],
        }
    )


def dense(membership, n_levels):
    """Z as (rows, levels, dimensions)."""
    hits = membership.levels[..., None] == np.arange(n_levels)
    return np.einsum("rsl,rsd->rld", hits, membership.values)


def indicators(labels, pool="abcd"):
    return np.array([[label == level for level in pool] for label in labels], dtype=float)


def build(formula, data, covariance=None, level_covariance=None, **options):
    return build_design({"y": Response(formula, data, **options)}, covariance, level_covariance)


def memberships(design, response=0):
    return design.responses[response].predictors.memberships


def test_linked_terms_give_the_three_by_three_model_of_the_paper(games):
    score = Response("y ~ 1 + (1 |team| home) + (1 |team| mm(away, weights=[-1]))", games, family="poisson")
    win = Response("win ~ 0 + (1 |team| mm(home, away, weights=[1, -1]))", games, family="binomial")
    design, _ = build_design({"score": score, "win": win})
    (team,) = design.groups
    assert (team.name, list(team.levels)) == ("team", list("abcd"))
    assert team.dimensions == ("score.home", "score.away", "win")
    home, away = indicators(games.home), indicators(games.away)
    np.testing.assert_array_equal(dense(memberships(design)["team"], 4), np.dstack([home, -away, 0 * home]))
    np.testing.assert_array_equal(dense(memberships(design, 1)["team"], 4)[..., 2], home - away)
    assert design.responses[1].predictors.X.values.shape == (6, 0)
    assert build_design({"win": win, "score": score})[0].groups[0].dimensions == (
        "win",
        "score.home",
        "score.away",
    )


def test_members_add_up_and_an_empty_cell_is_no_member():
    data = {
        "y": [1.0, 2.0, 4.0, 3.0],
        "a": ["A", "B", None, "A"],
        "b": ["A", "", None, "C"],
        "c": ["B", None, None, None],
        "w": [0.5, np.nan, np.nan, 2.0],
    }
    design, _ = build("y ~ (1 |pool| mm(a, b, c, weights=[1, w, 1]))", data)
    expected = [[1.5, 1, 0], [0, 1, 0], [0, 0, 0], [1, 0, 2]]
    np.testing.assert_array_equal(dense(memberships(design)["pool"], 3)[..., 0], expected)


def test_linked_terms_on_one_column_share_a_slot(games):
    design, _ = build("y ~ (1 |t| home) + (0 + x |t| home)", games)
    assert design.groups[0].dimensions == ("Intercept", "x")
    np.testing.assert_array_equal(memberships(design)["t"].values[:, 0].T, [np.ones(6), games.x])
    assert memberships(design)["t"].levels.shape == (6, 1)


def test_names_of_unlinked_groups_do_not_depend_on_order(games):
    for formula in ("y ~ (1 | home) + (0 + x | home)", "y ~ (0 + x | home) + (1 | home)"):
        groups = {group.name: group.dimensions for group in build(formula, games)[0].groups}
        assert groups == {"home": ("Intercept",), "home.x": ("x",)}
    design, _ = build_design({name: Response(f"{name} ~ (1 | home)", games) for name in "xy"})
    assert [group.name for group in design.groups] == ["x.home", "y.home"]
    with pytest.raises(InputError, match="both be named"):
        build("y ~ (1 | home) + (1 | home)", games)


def test_structures(games):
    assert build("y ~ (x || home)", games)[0].groups[0].structure.name == "diagonal"
    (group,) = build("y ~ (0 + C(visit) | home)", games, {"home": "ar1"})[0].groups
    assert group.dimensions == ("C(visit)[1]", "C(visit)[2]", "C(visit)[10]")
    assert list(group.positions) == [1, 2, 10]
    for formula, covariance, message in [
        ("y ~ (x || home)", {"home": "ar1"}, "one bar"),
        ("y ~ (x | home)", {"hom": "diagonal"}, "Did you mean 'home'"),
        ("y ~ (C(visit) | home)", {"home": "ar1"}, "no intercept"),
        ("y ~ (0 + away | home)", {"home": "ar1"}, "no stated order"),
    ]:
        with pytest.raises(InputError, match=message):
            build(formula, games, covariance)


def test_effects_follow_time_when_categories_do_not(games):
    games["visit"] = pd.Categorical(games.visit, ["1", "10", "2"])
    design, encoder = build("y ~ (0 + visit | home)", games, {"home": "ar1"})
    assert list(design.groups[0].positions) == [1, 2, 10]
    for part in (memberships(design), encoder.locate("y", games)[0].memberships):
        np.testing.assert_array_equal(part["home"].values[:, 0], indicators(games.visit, ["1", "2", "10"]))


def test_nested_levels_are_observed_tuples():
    data = {"y": np.arange(6.0), "a": [1, 11, 1, 1, 11, 1], "b": [11, 1, 1, 11, 1, 1]}
    design, encoder = build("y ~ (1 | a/b)", data)
    assert [group.name for group in design.groups] == ["a", "a:b"]
    assert list(design.groups[1].levels) == [(1, 1), (1, 11), (11, 1)]
    new = encoder.locate("y", {"a": [11.0, 11.0, 1.0], "b": [1, 11, 11]})[0]
    assert list(new.memberships["a:b"].levels[:, 0]) == [2, 3, 1]


def test_ids_are_labels():
    ids = 2**62 + np.array([3, 1, 1, 2, 2, 3, 3])
    for column in (ids, pd.array([*ids[:6], None], dtype="Int64"), [*ids[:6].tolist(), None]):
        design, _ = build("y ~ (1 | g)", {"y": np.arange(7.0), "g": column})
        assert list(design.groups[0].levels) == [2**62 + 1, 2**62 + 2, 2**62 + 3]
    merged = {"y": np.arange(4.0), "a": [7, 8, 7, 8], "b": np.array([7.0, np.nan, 9.0, 8.0])}
    assert list(build("y ~ (1 | mm(a, b))", merged)[0].groups[0].levels) == [7, 8, 9]
    with pytest.raises(InputError, match="same type"):
        build("y ~ (1 | mm(a, b))", merged | {"b": list("7878")})


def test_look_alike_labels_stay_apart_with_a_warning(games):
    games.loc[0, "home"] = "B "
    with pytest.warns(DataWarning, match="'B ' and 'b'"):
        assert len(build("y ~ (1 | home)", games)[0].groups[0].levels) == 4


def test_a_level_covariance_sets_the_pool(games):
    pool = list("dcbea")
    known = pd.DataFrame(np.diag(np.arange(1.0, 6)) + 0.5, pool, pool)
    design, _ = build("y ~ (1 | home)", games, None, {"home": known[sorted(pool)]})
    assert list(design.groups[0].levels) == pool
    np.testing.assert_array_equal(design.groups[0].prior.matrix, known)
    np.testing.assert_array_equal(dense(memberships(design)["home"], 5)[..., 0], indicators(games.home, pool))
    for bad, message in [
        (known.iloc[:4, :4], "lacks the levels 'a'"),
        (known + np.triu(np.ones((5, 5))), "not symmetric"),
        (known - 2 * np.eye(5), "not positive semi-definite"),
        (known.to_numpy(), "DataFrame"),
    ]:
        with pytest.raises(InputError, match=message):
            build("y ~ (1 | home)", games, None, {"home": bad})


def test_new_rows_are_matched_by_label(games):
    _, encoder = build("y ~ away + (x | home)", games)
    new = pd.DataFrame(
        {"home": ["c", "z", "a", "z", "q", "a"], "away": list("dadadd"), "x": [1, 2, 3, 4, 5, None]},
        index=list("uvwxyz"),
    )
    got = encoder.locate("y", new)[0]
    assert list(got.index) == list("uvwxy")
    assert list(got.memberships["home"].levels[:, 0]) == [2, 4, 0, 4, 3]
    np.testing.assert_array_equal(got.X.values[:2], [[1, 0, 0, 1], [1, 0, 0, 0]])
    assert len(encoder.locate("y", new[["away"]], with_groups=False)[0].index) == 6
    assert encoder.locate("y", new.iloc[:0])[0].X.values.shape == (0, 4)
    with pytest.raises(InputError, match="'away' has the level 'e'"):
        encoder.locate("y", new.assign(away="e"))[0]
    with pytest.raises(InputError, match="same type"):
        encoder.locate("y", new.assign(home=1))[0]
    with pytest.raises(InputError, match="'x' must hold numbers"):
        encoder.locate("y", new.assign(x="high"))[0]


def test_new_rows_need_their_offset_and_trials(games):
    _, encoder = build("y ~ offset(log(x))", games.assign(n=5), family="binomial", trials="n", offset="win")
    got = encoder.locate("y", games.assign(x=2 * games.x), need_columns=False)[0]
    np.testing.assert_allclose(got.offset, np.log(2 * games.x) + games.win)
    assert got.columns == {}
    with pytest.raises(InputError, match=r"'n'.*trials"):
        encoder.locate("y", games)[0]
    with pytest.raises(InputError, match=r"'x'.*offset"):
        encoder.locate("y", games.drop(columns="x"), need_columns=False)[0]


def test_arrays_share_groups_and_dimensions_by_name(games):
    home, away = indicators(games.home), indicators(games.away)
    X = np.column_stack([np.ones(6), games.x])
    Z = {"team": {"attack": sparse.coo_array(home), "defence": -away}}
    score = Response.from_arrays(games.y.mask(games.index == 1), X, Z, family="poisson", offset=games.x)
    win = Response.from_arrays(games.win, None, {"team": {"attack": home - away}}, family="binomial")
    design, encoder = build_design({"score": score, "win": win})
    assert design.groups[0].dimensions == ("attack", "defence")
    assert memberships(design)["team"].levels.shape == (5, 2)
    np.testing.assert_array_equal(
        dense(memberships(design)["team"], 4), np.delete(np.dstack([home, -away]), 1, 0)
    )
    np.testing.assert_array_equal(
        dense(memberships(design, 1)["team"], 4), np.dstack([home - away, 0 * home])
    )
    new = encoder.locate("score", {"X": X, "Z": Z, "offset": 2})[0]
    np.testing.assert_array_equal(new.X.values, X)
    np.testing.assert_array_equal(new.offset, 2)
    np.testing.assert_array_equal(dense(new.memberships["team"], 4), np.dstack([home, -away]))
    assert encoder.locate("win", {"Z": {"team": {"attack": home}}})[0].X.values.shape == (6, 0)
    with pytest.raises(InputError, match="fitted groups"):
        encoder.locate("win", {"Z": home})[0]


def test_a_lone_matrix_is_one_group(games):
    Z = indicators(games.home, "abc")
    response = Response.from_arrays(games.y, games[["x"]], Z)
    design, _ = build_design({"y": response}, None, {"effects": 2 * np.eye(3)})
    assert design.responses[0].predictors.X.names == ("x",)
    assert list(memberships(design)["effects"].levels[:, 0]) == [1, 0, 2, 0, 1, 2]
    with pytest.raises(InputError, match="number of rows"):
        Response.from_arrays(games.y, None, Z[:5])
    with pytest.raises(InputError, match="finite"):
        Response.from_arrays(games.y, None, Z * np.nan)
