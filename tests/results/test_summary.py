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
