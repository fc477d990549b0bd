import re

import pytest

import jaxglmm as jg


@pytest.fixture(scope="module")
def summary(r_data):
    data = r_data("lme4", "sleepstudy").rename(columns={"Days": "<b>"})
    return jg.fit("Reaction ~ `<b>` + (`<b>` | Subject)", data).summary()


@pytest.mark.parametrize(
    "line",
    [
        r"Linear mixed model fit by maximum likelihood",
        r"Groups: Subject, 18",
        r"1763\.9 +1783\.1 +-875\.9697 +6",
        r"Subject +Intercept +565\.\d+ +[\d.]+ +23\.78",
        r"32\.68\d +[\d.]+ +5\.716\d +0\.081 \(0\.\d+\)",
        r"Residual +654\.9\d +[\d.]+ +25\.592",
        r"Intercept +251\.41 +6\.632\d +18\.0 +37\.90\d +<2e-16",
    ],
)
def test_text_shows_the_figures_of_lme4(summary, line):
    assert re.search(line, summary)


def test_html_has_the_same_tables_and_escapes_names(summary):
    html = summary._repr_html_()
    assert html.count("<table>") == 4 and ">251.41</td>" in html
    assert "&lt;b&gt;" in html and "<b>" not in html


@pytest.mark.parametrize(
    ("label", "shown"),
    [("b\x1b[2J", r"b\x1b[2J"), ("b\nc 99", r"b\nc 99"), ("b\u202e", r"b\u202e"), ("bé 中", "bé 中")],
)
def test_a_label_cannot_rewrite_the_table(label, shown):
    summary = jg.fit("y ~\n f", {"y": [1, 3, 2, 5], "f": ["a", "a", label, label]}).summary()
    assert f"f[T.{shown}]" in summary and f"f[T.{shown}]" in summary._repr_html_()
    assert summary.replace("\n", "").isprintable() and re.search("Formula: y ~ +f", summary)
