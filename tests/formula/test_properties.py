"""Any text is read or refused cleanly, and every sound formula is read."""

import formulaic
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxglmm.design import Response, build_design
from jaxglmm.exceptions import FormulaError, InputError
from jaxglmm.formula.parser import parse_formula

PIECES = [
    *"xzabk", "0", "1", "2", ".5", "+", "-", "*", ":", "/", "^", "**", "%in%", "|", "||", "~", "(", ")",
    "(1|", ",", " ", "=", "==", "[", "]", "{", "}", "`", "'", "'p'", "log(", "I(", "C(", "mm(", "poly(",
    "bs(", "scale(", "offset(", "weights=", "None", "Sum", ".", "pi",
]  # fmt: skip
FRAGMENTS = st.lists(st.sampled_from(PIECES), max_size=12).map("".join)
FORMS = [
    "{}+{}", "{}-{}", "{}*{}", "{}:{}", "{}/{}", "({})", "({})^2", "({}|{})", "I({}=={})", "log({})", "C({})",
    "C({},levels={})", "mm({},{})", "poly({},{})", "bs({},df={})", "cr({},{})", "scale({},{})", "offset({})",
    "ns({},{})", "relevel({},{})", "interaction({},{})",
]  # fmt: skip
EXPRESSIONS = st.recursive(
    st.sampled_from([*"xzabk", ".", "pi", "0", "1", "2", "'p'", "None", "[1, 2]"]),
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
    assert not X.size or np.linalg.matrix_rank(X / np.linalg.norm(X, axis=0)) == X.shape[1]


def products(inner):
    return st.builds(str.format, st.sampled_from(["{} + {}", "({}):({})", "({})*({})"]), inner, inner)


VARIABLES = st.sampled_from(["x", "log(z)", "a", "b", "C(k)"])
SOUND_TERMS = st.recursive(VARIABLES, products, max_leaves=5)


@pytest.mark.filterwarnings("ignore::jaxglmm.exceptions.DataWarning")
@settings(max_examples=150, derandomize=True, database=None, deadline=None)
@given(terms=SOUND_TERMS, intercept=st.sampled_from("01"), effect=VARIABLES)
def test_a_sound_formula_is_accepted_and_spans_what_formulaic_does(table, terms, intercept, effect):
    design, _ = build_design({"y": Response(f"y ~ {intercept} + {terms} + ({effect} | c)", table)})
    X = design.responses[0].predictors.X.values
    expected = np.asarray(formulaic.model_matrix(f"{intercept} + {terms}", table, context={}))
    rank = np.linalg.matrix_rank
    assert X.shape[1] == rank(X) == rank(expected) == rank(np.hstack([X, expected]))
    assert design.groups[0].dimensions == tuple(formulaic.model_matrix(effect, table, context={}).columns)
