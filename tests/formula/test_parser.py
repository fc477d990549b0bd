"""Reading formulas."""

import pytest

from jaxglmm import limits
from jaxglmm.exceptions import FormulaError
from jaxglmm.formula.parser import parse_formula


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


@pytest.mark.parametrize(
    ("marked", "message"),
    [
        ("y ~ x + (1 | g»", "closing bracket"),
        ("y ~ x + »", "Expected a column"),
        ("y ~ x »z", "operator"),
        ("y ~ x + 1 »| g", "random term"),
        ("y ~ x * »(1 | g)", "random term can only be added"),
        ("y ~ »(1 | g):x", "random term can only be added"),
        ("y ~ x - »(1 | g)", "random term can only be added"),
        ("y ~ (x + »(1 | g))^2", "random term can only be added"),
        ("y ~ (1 + »(1 | a) | b)", "inside another"),
        ("y ~ x / (»offset(z))", "cannot stand here"),
        ("y ~ (»offset(z) | g)", "cannot stand here"),
        ("y ~ (1 + a)»:x", "Write the terms out"),
        ("y ~ (0)»*x", "needs a term"),
        ("y ~ »interaction()", "wrong number"),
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


@pytest.mark.parametrize(
    ("written", "plain"),
    [
        # The intercepts are those of R's model.matrix.
        ("(a - 1)/b", "0 + a + a:b"),
        ("b:(a - 1)", "0 + b:a"),
        ("b*(-1 + a)", "0 + b + a + b:a"),
        ("z + (0 + a)", "0 + z + a"),
        ("z - (a - 1)", "z"),
        ("z - (1 + a)", "0 + z"),
        ("0 + (1 + a)", "a"),
        ("(1 + a)*b", "a + b + a:b"),
        ("(a + b - 1)^2", "0 + a + b + a:b"),
        ("(1) + b", "b"),
        ("x + (((1 | g)))", "x + (1 | g)"),
        ("(x + (1 | g) + (offset(t)))", "x + (1 | g) + offset(t)"),
        ("x + ((0 + z) | (a/b))", "x + (0 + z | a) + (0 + z | a:b)"),
    ],
)
def test_brackets_are_read_as_in_r(written, plain):
    assert parse_formula(f"y ~ {written}") == parse_formula(f"y ~ {plain}")


def test_interaction_as_a_grouping_is_its_columns_crossed():
    outer, inner = parse_formula("y ~ (1 | interaction(a, factor(b))/c)").random
    assert outer.grouping == "interaction(a, factor(b))"
    assert [term.members[0].columns for term in (outer, inner)] == [("a", "b"), ("a", "b", "c")]
