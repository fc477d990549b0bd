"""The model matrices that formulas give."""

import formulaic
import numpy as np
import pytest

from jaxglmm.design import Response, build_design
from jaxglmm.design.model_matrices import model_matrix
from jaxglmm.design.variables import Variables
from jaxglmm.exceptions import DataWarning, FormulaError, InputError
from jaxglmm.formula.parser import parse_formula
from jaxglmm.tables.table import Table


@pytest.mark.parametrize(
    "terms",
    [
        "1", "x + a", "0 + a + b", "a - 1", "-1 + x", "a*b*c", "a:b", "0 + a:b", "a:b:c + b", "b:c + a:b:c",
        "x:a", "x*a + z:b", "x:a:b + x", "a/b", "a/(b + x)", "b %in% a",
        "(a + b + x)**2", "(a + b + c)^2 - a:b",
        "C(k)", "C(k, contr.sum)*a", "C(b, Treatment('s'))", "C(b, contr.treatment(base='t')):x",
        "C(k, contr.helmert)", "C(k, contr.diff)", "C(k, contr.poly)", "C(b, levels=['t', 'r', 's'])",
        "log(x) + np.sqrt(z) + I(x**2 / (1 + z))", "scale(x) + center(z)", "scale(x, center=False)",
        "poly(x, 3)*a", "poly(x, 2, raw=True)", "bs(x, df=5)", "bs(x, knots=[1.5, 2], degree=2)",
        "0 + cr(x, df=4)", "cr(x, df=3, constraints='center')", "0 + cc(x, df=4)",
    ],
)  # fmt: skip
def test_matrices_are_those_of_formulaic(table, terms):
    expected = formulaic.model_matrix(terms, table, context={})
    parsed, variables = parse_formula(f"y ~ {terms}").fixed, Variables(Table(table))
    matrix = model_matrix(parsed, variables)
    assert matrix.names == tuple(expected.columns)
    np.testing.assert_allclose(matrix.values, expected, atol=1e-12)
    alone = model_matrix(parsed, Variables(Table(table.iloc[[7]]), variables.memory))
    np.testing.assert_allclose(alone.values, expected.iloc[[7]], atol=1e-12)


def test_unusual_column_names_keep_their_own_transforms():
    rng = np.random.default_rng(1)
    names = ["a b", "a-b", "<b>", "größe", "µ", "class", "Sepal.Length", "_0_"]
    data = {name: rng.normal(j, j + 1, 30) for j, name in enumerate(["y", *names])}
    written = [f"`{name}`" for name in names[:3]] + names[3:]
    formula = "y ~ 0 + " + " + ".join(f"center({name})" for name in written)
    X = build_design({"y": Response(formula, data)})[0].responses[0].predictors.X
    assert X.names == tuple(f"center({name})" for name in written)
    np.testing.assert_allclose(X.values.T, [data[name] - data[name].mean() for name in names])


def test_expressions(table):
    formula = "y ~ 0 + I(x^2) + I((b == 's') | (x > 2)) + {x % 1} + where(z > 2, x, -1)"
    X = model_matrix(parse_formula(formula).fixed, Variables(Table(table)))
    x = table.x
    np.testing.assert_allclose(
        X.values.T, [x**2, (table.b == "s") | (x > 2), x % 1, x.where(table.z > 2, -1)]
    )


def test_matrix_limits(table):
    with pytest.raises(InputError, match="limit"):
        build_design({"y": Response("y ~ poly(x, 100000000)", table)})
    with pytest.raises(InputError, match=r"C\(x\):C\(z\).*14,400 columns"):
        build_design({"y": Response("y ~ 0 + C(x):C(z)", table)})


def built(formula, data, **options):
    design, encoder = build_design({"y": Response(formula, data, **options)})
    return design.responses[0].predictors, encoder


def test_pi_is_the_number_unless_the_fitted_table_has_such_a_column(table):
    with_column = table.assign(pi=table.z)
    number, encoder = built("y ~ 0 + sin(2*pi*x) + I(x/np.pi)", table)
    np.testing.assert_allclose(number.X.values.T, [np.sin(2 * np.pi * table.x), table.x / np.pi])
    np.testing.assert_array_equal(encoder.locate("y", with_column)[0].X.values, number.X.values)
    column, encoder = built("y ~ 0 + sin(2*pi*x)", with_column)
    np.testing.assert_allclose(column.X.values[:, 0], np.sin(2 * table.z * table.x))
    with pytest.raises(InputError, match="no column 'pi'"):
        encoder.locate("y", table)
    with pytest.raises(InputError, match="no column 'pi'"):
        built("y ~ I(x * `pi`)", table)
    with pytest.raises(InputError, match="index, not a column"):
        built("y ~ I(x * pi)", with_column.set_index("pi"))


@pytest.mark.filterwarnings("error")
def test_a_dot_is_the_fitted_columns_that_are_not_on_the_left(table):
    data = table[["x", "y", "a", "z", "k"]].rename(columns={"z": "z (cm)"})
    fitted, encoder = built("log(y) ~ . - k + (1 | k)", data, params={"sigma": "~ . - a - k"})
    assert fitted.X.names == ("Intercept", "x", "a[T.q]", "z (cm)")
    assert fitted.parameter_designs["sigma"].names == ("Intercept", "x", "z (cm)")
    np.testing.assert_array_equal(fitted.X.values[:, 1:].T, [table.x, table.a == "q", table.z])
    reordered = data.iloc[:, ::-1].assign(extra=1.0)
    np.testing.assert_array_equal(encoder.locate("y", reordered)[0].X.values, fitted.X.values)
    assert built("y ~ .^2", table[["y", "x", "z"]])[0].X.names == ("Intercept", "x", "z", "x:z")
    with pytest.raises(FormulaError, match="there are none"):
        built("y ~ .", table[["y"]])


@pytest.mark.parametrize(
    ("formula", "options"), [("y ~ . + (1 | k)", {}), ("y ~ .", {"weights": "k"}), ("y ~ . + offset(k)", {})]
)
def test_a_dot_that_takes_in_a_column_with_another_role_gets_a_warning(table, formula, options):
    with pytest.warns(DataWarning, match="fixed effects of 'k'"):
        assert built(formula, table[["y", "x", "k"]], **options)[0].X.names == ("Intercept", "x", "k")


def test_interaction_is_one_factor_of_the_observed_combinations(table):
    data = table[(table.a != "q") | (table.b != "s")]
    fitted, encoder = built("y ~ 0 + interaction(a, b, drop=TRUE)", data)
    levels = ["p.r", "q.r", "p.s", "p.t", "q.t"]
    assert fitted.X.names == tuple(f"interaction(a, b, drop=TRUE)[{level}]" for level in levels)
    np.testing.assert_array_equal(fitted.X.values.T, [data.a + "." + data.b == level for level in levels])
    np.testing.assert_array_equal(
        encoder.locate("y", {"a": ["q"], "b": ["t"]})[0].X.values, [[0, 0, 0, 0, 1]]
    )
    assert encoder.locate("y", data.iloc[:0])[0].X.values.shape == (0, 5)
    with pytest.raises(InputError, match=r"'q\.s', which the fit did not see"):
        encoder.locate("y", table)


def test_interaction_never_merges_two_combinations():
    data = {"y": [1.0, 2.0, 4.0, 3.0], "a": ["u.v", "u"] * 2, "b": ["w", "v.w"] * 2}
    with pytest.raises(InputError, match="another sep="):
        built("y ~ interaction(a, b)", data)
    assert built("y ~ interaction(a, b, sep='+')", data)[0].X.names[1].endswith("[T.u.v+w]")


@pytest.mark.parametrize(
    ("term", "name", "others"),
    [
        ("relevel(b, ref='t')", "b", ["r", "s"]),
        ("relevel(factor(b), 's')", "b", ["r", "t"]),
        ("relevel(b, 2)", "b", ["r", "t"]),
        ("relevel(factor(k), '3')", "k", [2, 4, 5]),
        ("relevel(k, ref=5)", "k", [2, 3, 4]),
    ],
)
def test_relevel_chooses_the_reference(table, term, name, others):
    data = table.assign(k=table.k + 1)
    fitted, encoder = built(f"y ~ {term}", data)
    assert fitted.X.names[1:] == tuple(f"{term}[T.{level}]" for level in others)
    np.testing.assert_array_equal(fitted.X.values[:, 1:].T, [data[name] == level for level in others])
    alone = encoder.locate("y", {name: others[-1:]})[0]
    np.testing.assert_array_equal(alone.X.values, [[1, *[0] * (len(others) - 1), 1]])


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("relevel(b, 'x')", "one of its levels: 'r', 's', 't'"),
        ("relevel(b)", "needs ref="),
        ("relevel(I(k + 1), 2)", "may mean the levels 2, 3"),
    ],
)
def test_relevel_refuses_an_unclear_reference(table, term, message):
    with pytest.raises(InputError, match=message):
        built(f"y ~ {term}", table)
