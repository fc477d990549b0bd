"""Files that pandas reads wrongly by default are refused with the likely cause."""

import io

import pandas as pd
import pytest

import jaxglmm as jg

ROWS = "1.5,1,a\n2.5,2,a\n2.0,3,b\n4.5,5,b\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"y,x,g\n{ROWS}".replace(",", ";").replace(".", ","), "separator is probably semicolons.*sep=';'"),
        (f"y,x,g\n{ROWS}".replace(",", "\t"), "separator is probably tabs"),
        (f"Trial of 2024,,\ny,x,g\n{ROWS}", "title row.*skiprows"),
        (f"Trial of 2024\ny,x,g\n{ROWS}", "title row.*skiprows"),
        (f"sep=,\ny,x,g\n{ROWS}", "first line only names its separator"),
        (f"y,x,g\nkg,,\n{ROWS}", "'y' must hold numbers, but holds 'kg'.*row of units"),
        (f"y,x,g\n,days,\n{ROWS}", "'x' holds numbers stored as text, such as 'days'"),
        (f'y,x,g\n"1,5",1,a\n{ROWS}', "holds '1,5'.*decimal=','"),
        (f'y,x,g\n"1,5",1,a\nlost,1,a\n{ROWS}', "holds 'lost'"),
    ],
)
def test_the_cause_is_named(text, message):
    with pytest.raises(jg.InputError, match=message):
        jg.fit("y ~ x + (1 | g)", pd.read_csv(io.StringIO(text)))


def test_text_that_is_all_numbers_is_not_blamed_on_a_cell():
    with pytest.raises(jg.InputError, match="All its cells are numbers as text"):
        jg.fit("y ~ x", pd.read_csv(io.StringIO(f"y,x,g\n{ROWS}"), dtype=str))


def test_bytes_that_were_not_decoded_are_named():
    pytest.importorskip("pyarrow")
    if pd.Index(["a"]).dtype == object:
        pytest.skip("this pandas holds any text")
    labels = pd.Series([b"caf\xe9".decode(errors="surrogateescape"), "bar"] * 2, dtype=object)
    with pytest.raises(jg.InputError, match=r"Column 'g' has bytes.*caf\\udce9.*encoding="):
        jg.fit("y ~ (1 | g)", pd.DataFrame({"y": [1.0, 2, 4, 3], "g": labels}))


def test_weights_that_are_not_whole_get_a_warning():
    table = pd.read_csv(io.StringIO(f"y,x,g\n{ROWS}")).assign(w=[18.5, 2, 3, 1])
    with pytest.warns(jg.DataWarning, match=r"'w' are frequencies.*18\.5.*24\.5 observations"):
        jg.fit("y ~ x", table, weights="w")
