"""Natural splines against R 4.2's splines::ns, and the size of every basis."""

import tracemalloc
import warnings

import numpy as np
import pytest

import jaxglmm as jg
from jaxglmm import limits
from jaxglmm.design import Response, build_design
from jaxglmm.exceptions import InputError
from jaxglmm.formula.transforms import TRANSFORMS
from tests.results.factorial import factorial_table

DATA = {"x": [0.3, 1.1, 1.9, 2.2, 3.5, 4.1, 5.6, 7.0, 8.4, 9.9], "y": np.arange(10.0)}

# predict(ns(x, ...), c(-2, 2.5, 6, 13)), column by column.
FROM_R = {
    "ns(x)": [[-0.1920940176, 0.1837421038, 0.4760590872, 1.0606930538]],
    "ns(x, 3)": [
        [0.2675503858, -0.0841059657, 0.5076762417, -0.9753810082],
        [-0.7466522394, 0.5403428888, 0.3667080533, 0.5592028136],
        [0.4791018536, -0.3466340768, -0.0610065389, 1.4161781946],
    ],
    "ns(x, knots=c(2, 5), intercept=TRUE)": [
        [-1.4832529164, 0.6356987642, 0.1551932334, 0],
        [-0.4724148958, 0.057617783, 0.536846703, -0.9239191241],
        [1.2340634013, 0.2029375112, 0.2556682651, 0.5155438344],
        [-0.7616485055, -0.1248384435, 0.0478605809, 1.4083752897],
    ],
    "ns(x, df=3, Boundary.knots=[1, 8])": [
        [0.6576223704, -0.1095760927, 0.3930009825, -1.7848048132],
        [-1.63562487, 0.5891880947, 0.3446503903, 0.5929760739],
        [0.9780024996, -0.3520454493, 0.2118244387, 2.1918287393],
    ],
    "ns(x, df=3, intercept=True)": [
        [-1.1096952101, 0.1627247257, 0.4331366374, -0.73864811],
        [0.7313517007, 0.4612389464, 0.3627576484, 0.4315421479],
        [-0.4471959444, -0.261846441, 0.0974832892, 1.3284837822],
    ],
}


@pytest.mark.parametrize("term", FROM_R)
def test_natural_splines_are_those_of_r_on_new_rows(term):
    _, encoder = build_design({"y": Response(f"y ~ 0 + {term}", DATA)})
    X = encoder.locate("y", {"x": [-2, 2.5, 6, 13]})[0].X
    np.testing.assert_allclose(X.values.T, FROM_R[term], atol=1e-9)
    assert X.names[0] == f"{term}[1]"


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("ns(x, 0)", "whole number from 1"),
        ("ns(x, 2.5)", "whole number from 1"),
        ("ns(x, knots=12)", "strictly between 0.3 and 9.9"),
        ("ns(minimum(x, 2), 3)", "tied at an end"),
        ("ns(0 * x)", "column that varies"),
        ("ns(x, 101)", "limit on degree, df and knots"),
    ],
)
def test_a_natural_spline_that_cannot_be_built_is_refused(term, message):
    with pytest.raises(InputError, match=message):
        build_design({"y": Response(f"y ~ {term}", DATA)})


@pytest.mark.parametrize("name", ["poly", "bs", "ns", "cr", "cc"])
def test_a_basis_that_is_too_large_is_refused_before_it_is_built(name, monkeypatch):
    x, options = np.linspace(0, 1, 20_000), {"degree" if name == "poly" else "df": 20}
    state = TRANSFORMS[name](options).learn(x[::100])
    monkeypatch.setattr(limits, "MAX_MATRIX_CELLS", 19 * len(x))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="20,000 rows and 20 columns"):
            TRANSFORMS[name](options).learn(x)
        with pytest.raises(ValueError, match="20,000 rows and 20 columns"):
            TRANSFORMS[name](options).apply(x, state)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2 * x.nbytes


@pytest.mark.parametrize("terms", ["cr(x, df=4)", "a * cc(x, df=4)", "0 + cr(x, df=4) + cc(x**2, df=4)"])
def test_a_basis_that_sums_to_one_loses_a_column_without_a_warning(terms):
    rows = factorial_table()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        jg.fit(f"score ~ {terms}", rows)
    with pytest.warns(jg.DataWarning, match="aliased columns 'again' from"):
        jg.fit(f"score ~ {terms} + g + again", rows.assign(again=rows.g))
