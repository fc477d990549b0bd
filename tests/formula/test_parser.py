"""Reading formulas, and the model matrices that they give."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxglmm import limits
from jaxglmm.design import Response, build_design
from jaxglmm.design.model_matrices import model_matrix
from jaxglmm.design.variables import Variables
from jaxglmm.exceptions import FormulaError, InputError
from jaxglmm.formula.parser import parse_formula
from jaxglmm.tables.table import Table


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    numbers = {name: rng.uniform(1, 3, 120) for name in "yxz"}
    labels = {name: rng.choice(list(pool), 120) for name, pool in {"a": "pq", "b": "rst", "c": "uvw"}.items()}
    return pd.DataFrame(numbers | labels | {"k": rng.integers(1, 5, 120)})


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


def test_random_terms_are_read_as_in_lme4():
    parsed = parse_formula(
        "y ~ x + (x || a/b) + offset(log(t)) + (0 + z |pool| mm(h, w, weights=[-1, u])) - 1"
    )
    assert not parsed.fixed.intercept
    assert [offset.text for offset in parsed.offsets] == ["log(t)"]
    assert [(term.grouping, term.link, term.diagonal, term.effects.intercept) for term in parsed.random] == [
        ("a", None, True, True),
        ("a:b", None, True, True),
        ("mm(h, w, weights=[-1, u])", "pool", False, False),
    ]
    assert [(member.columns, member.weight.text) for member in parsed.random[2].members] == [
        (("h",), "-1"),
        (("w",), "u"),
    ]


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


@pytest.mark.parametrize(
    ("marked", "message"),
    [
        ("y ~ x + (1 | g»", "closing bracket"),
        ("y ~ x + »", "Expected a column"),
        ("y ~ x »z", "operator"),
        ("y ~ x + 1 »| g", "random term"),
        ("y ~ x * (»1 | g)", "Expected a column"),
        ("y ~ x»^2", r"I\(x\^2\)"),
        ("y ~ (1 | a »+ b)", "grouping"),
        ("y ~ »(0 | g)", "no effects"),
        ("y ~ (1 |t| a»/b)", "one pool"),
        ("y ~ (1 | »mm(a, b, weights=[1]))", "one weight for each"),
        ("y ~ »mm(a, b)", "cannot stand here"),
        ("y ~ log»(x", "never closed"),
        ("y ~ poly(x, »z)", "Expected a number"),
        ("y ~ I(x ==»)", "Cannot read"),
        ("y ~ I(»x[0])", "Compute the column first"),
        ("y ~ »np.load('x')", "Compute the column first"),
        ("y ~ I(1 + »print(x))", "Compute the column first"),
        ("y ~ »x.mean()", "Compute the column first"),
        ("y + x»", "needs a ~"),
    ],
)
def test_an_error_points_at_the_place(marked, message):
    with pytest.raises(FormulaError, match=message) as caught:
        parse_formula(marked.replace("»", ""))
    assert str(caught.value).splitlines()[-1] == " " * (4 + marked.index("»")) + "^"


@pytest.mark.parametrize(
    "terms",
    [
        "x + " * limits.MAX_FORMULA_LENGTH + "x",
        "(" * 500 + "x" + ")" * 500,
        "I(" + "-" * 9000 + "x)",
        "I(" + "x+" * 5000 + "x)",
        "*".join(f"x{j}" for j in range(40)),
        ":".join(f"x{j}" for j in range(40)),
        "(a + b + c + d + e + f)^9",
    ],
    ids=["length", "brackets", "signs", "sums", "terms", "order", "power"],
)
def test_formula_limits(terms):
    with pytest.raises(FormulaError, match=r"at most|limit|too large"):
        parse_formula(f"y ~ {terms}")


def test_matrix_limits(table):
    with pytest.raises(InputError, match="limit"):
        build_design({"y": Response("y ~ poly(x, 100000000)", table)})
    with pytest.raises(InputError, match=r"C\(x\):C\(z\).*14,400 columns"):
        build_design({"y": Response("y ~ 0 + C(x):C(z)", table)})


PIECES = [
    *"xzabk", "0", "1", "2", ".5", "+", "-", "*", ":", "/", "^", "**", "%in%", "|", "||", "~", "(", ")",
    "(1|", ",", " ", "=", "==", "[", "]", "{", "}", "`", "'", "'p'", "log(", "I(", "C(", "mm(", "poly(",
    "bs(", "scale(", "offset(", "weights=", "None", "Sum",
]  # fmt: skip
FRAGMENTS = st.lists(st.sampled_from(PIECES), max_size=12).map("".join)
FORMS = [
    "{}+{}", "{}-{}", "{}*{}", "{}:{}", "{}/{}", "({})", "({})^2", "({}|{})", "I({}=={})", "log({})", "C({})",
    "C({},levels={})", "mm({},{})", "poly({},{})", "bs({},df={})", "cr({},{})", "scale({},{})", "offset({})",
]  # fmt: skip
EXPRESSIONS = st.recursive(
    st.sampled_from([*"xzabk", "0", "1", "2", "'p'", "None", "[1, 2]"]),
    lambda inner: st.builds(str.format, st.sampled_from(FORMS), inner, inner),
    max_leaves=6,
)


@settings(max_examples=800, derandomize=True, database=None, deadline=None)
@given(st.one_of(st.text(max_size=20), FRAGMENTS, st.one_of(FRAGMENTS, EXPRESSIONS).map("y ~ ".__add__)))
def test_any_text_parses_or_gets_a_pointed_error(text):
    try:
        parsed = parse_formula(text)
    except FormulaError as error:
        assert str(error).split("\n")[-1].strip() == "^"
    else:
        assert all(parsed.fixed.products)


@pytest.mark.filterwarnings("ignore::jaxglmm.exceptions.DataWarning")
@settings(max_examples=400, derandomize=True, database=None, deadline=None)
@given(terms=EXPRESSIONS)
def test_any_formula_gives_a_full_rank_matrix_or_an_input_error(table, terms):
    try:
        design, _ = build_design({"y": Response(f"y ~ {terms}", table)})
    except InputError:
        return
    X = design.responses[0].predictors.X.values
    assert np.linalg.matrix_rank(X / np.linalg.norm(X, axis=0)) == X.shape[1]
