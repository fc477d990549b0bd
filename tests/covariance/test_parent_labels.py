"""Pedigrees as people type them. Full sibs' offspring have an inbreeding of 1/4, and half sibs' of 1/8."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxglmm as jg

pytestmark = pytest.mark.filterwarnings("error")


def read(rows, header="id,sire,dam", **options):
    text = "\n".join([header, *rows.split(";")])
    return jg.covariance.pedigree(pd.read_csv(io.StringIO(text), **options))


@pytest.mark.parametrize("options", [{}, {"dtype": str, "keep_default_na": False}], ids=["guessed", "text"])
@pytest.mark.parametrize(
    "mark", ["", "0", "0.0", "000", "-9", "-1", "-999", ".", " ?", "-", "n/a", "Unknown"]
)
def test_a_mark_in_one_column_or_both_relates_nobody(mark, options):
    for rows in ("3,#,1;4,#,2;5,3,4", "3,#,#;4,#,#;5,3,4", "c,#,a;d,#,b;e,c,d"):
        inbreeding = read(rows.replace("#", mark), **options).inbreeding
        assert len(inbreeding) == (3 if "#,#" in rows else 5) and not inbreeding.any()


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        ("A,,;B,,;C, A, B;D,A ,B;E, C, D", {}),
        ("C, A, B;D,A ,B;E,C,D", {}),
        ("1,*,*;2,*,*;3,1,2;4,1.0,2;5,3,4", {}),
        ("001,.,.;002,.,.;003,001,002;004,001,002;005,003,004", {}),
        ("001,,;002,,;003,001,002;004,001,002;X5,003,004", {}),
        ("1,,;2,,;3,1.0,2.0;4,1.0,2.0;5,3.0,4.0", {"dtype": str}),
        ("3,US1,2;4,US1,2;5,3,4", {}),
        ("@1,.,.;@2,.,.;@3,@1,@2;@4,@1,@2;@5,@3,@4".replace("@", "84000312345678901"), {}),
    ],
)
def test_what_reading_a_file_sets_apart_is_matched(rows, options):
    assert sorted(read(rows, **options).inbreeding) == [0, 0, 0, 0, 0.25]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("A,,;C,a,;D,A,", "'a' has no row, and looks like 'A'"),
        ("C,Bull,;D,BULL,", "looks like 'BULL'"),
        ("A007,,;C,A7,", "'A7' has no row, and looks like 'A007'"),
        ("NL 12 34,,;C,NL-1234,", "looks like 'NL 12 34'"),
        ("3,999,1;4,999,2", "999 has no row, so it counts as a founder"),
        ("3,-1,1;4,-1,2;5,-2,2", "-1 has no row"),
        ("3,sconosciuto,1;4,sconosciuto,2", "'sconosciuto' has no row"),
        ("c1,U,a1;c2,U,a2", "'U' has no row"),
    ],
)
def test_a_doubtful_founder_is_named(rows, message):
    with pytest.warns(jg.DataWarning, match=message):
        read(rows)


@pytest.mark.parametrize("sire", ["7", "99", "123456", "Goldwyn", "S1"])
def test_a_popular_sire_without_a_row_is_a_founder(sire):
    prefix = "" if sire.isdigit() else "c"
    rows = [f"{prefix}{200 + calf},{sire},{prefix}{98 - calf}" for calf in range(40)]
    inbreeding = read(";".join([*rows, f"{prefix}300,{prefix}200,{prefix}201"])).inbreeding
    assert inbreeding.max() == 0.125


def test_long_ids_that_became_floats_are_found_again_with_a_warning():
    a, b, c, d, e = (10**17 + 1001 * k for k in range(1, 6))
    with pytest.warns(jg.DataWarning, match="too long to be exact"):
        inbreeding = read(f"{a},,;{b},,;{c},{a},{b};{d},{a},{b};{e},{c},{d}").inbreeding
    assert inbreeding.to_dict() == {a: 0, b: 0, c: 0, d: 0, e: 0.25}


def test_saved_row_numbers_are_not_silently_the_animals():
    with pytest.warns(jg.DataWarning, match="first column, 'Unnamed: 0'"):
        read("0,11,,;1,12,,", ",id,sire,dam")


@pytest.mark.parametrize(
    ("in_pedigree", "in_data"), [(int, "{:03}".format), (str, float), (str, " {}".format)]
)
def test_the_data_may_hold_the_ids_in_another_type(in_pedigree, in_data, tmp_path):
    parents = pd.DataFrame({"id": [3, 4, 5, 6], "sire": [1, 1, 3, 3], "dam": [2, 2, 4, 2]})
    herd = pd.DataFrame({"id": np.repeat([2, 3, 4, 5], 5)})
    herd["y"] = herd.id**2 + np.random.default_rng(0).normal(size=20)
    fits = [
        jg.fit("y ~ (1 | id)", data, level_covariance={"id": jg.covariance.pedigree(table)})
        for data, table in ((herd, parents), (herd.assign(id=herd.id.map(in_data)), parents.map(in_pedigree)))
    ]
    fits[1].save(tmp_path / "fit")
    assert_allclose(fits[1].effects["id"], fits[0].effects["id"], atol=1e-8)
    assert_allclose(jg.load(tmp_path / "fit").predict({"id": [in_data(5)]}), fits[0].predict({"id": [5]}))
