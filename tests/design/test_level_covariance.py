"""A covariance among levels may be singular, but not indefinite."""

import io

import numpy as np
import pandas as pd
import pytest

import jaxglmm as jg
from jaxglmm.design import Response, build_design
from jaxglmm.exceptions import InputError


def kept(matrix):
    data = {"y": np.arange(2.0 * len(matrix)), "g": np.tile(np.arange(len(matrix)), 2)}
    design, _ = build_design({"y": Response("y ~ (1 | g)", data)}, None, {"g": pd.DataFrame(matrix)})
    return design.groups[0].prior.matrix


def genomic(n_levels, n_markers):
    markers = np.random.default_rng(0).binomial(2, 0.4, (n_levels, n_markers))
    standard = (markers - markers.mean(axis=0)) / markers.std(axis=0)
    return standard @ standard.T / n_markers


SINGULAR = {
    "centred": genomic(60, 200),
    "few markers": genomic(300, 20),
    "twins": np.array([[1, 1, 0.5], [1, 1, 0.5], [0.5, 0.5, 1]]),
    "a level without variance": np.diag([0.0, 1.0, 2.0]),
    "two clones": np.kron(np.outer([1, 1 / 3], [1, 1 / 3]), np.ones((100, 100))),
}


@pytest.mark.parametrize("digits", ["%.17g", "%.6g", "%.6f"])
@pytest.mark.parametrize("name", SINGULAR)
def test_a_singular_matrix_is_kept_as_a_file_gives_it(name, digits):
    np.savetxt(file := io.StringIO(), SINGULAR[name], digits)
    matrix = np.loadtxt(io.StringIO(file.getvalue()))
    np.testing.assert_allclose(kept(matrix), matrix, rtol=1e-15)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[1, 1.0001, 0], [1.0001, 1, 0], [0, 0, 1]], "semi-definite.*level 1"),
        ([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]], "semi-definite.*level 2"),
        ([[-0.01, 0], [0, 1]], "semi-definite.*level 0"),
        ([[0, 0.1], [0.1, 1]], "semi-definite.*level 1"),
        ([[1e8, 0, 0], [0, 1, 2], [0, 2, 1]], "semi-definite.*level 2"),
        (genomic(60, 200) - 1e-3 * np.eye(60), "semi-definite"),
        (np.zeros((2, 2)), "no positive variance"),
    ],
)
def test_an_indefinite_matrix_is_refused_in_any_units(matrix, message, unit):
    with pytest.raises(InputError, match=rf"level_covariance\['g'\].*{message}"):
        kept(unit * np.array(matrix))


def test_a_structures_name_is_pointed_to_the_spatial_structures():
    with pytest.raises(jg.InputError, match=r"exponential\(places\), which in time is AR\(1\)"):
        jg.fit("y ~ (1 | t)", {"y": [1, 3, 2, 5], "t": [0, 0, 1, 1]}, level_covariance={"t": "ar1"})
