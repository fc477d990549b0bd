"""A small table, and the arrays of a response to it."""

import numpy as np
import pandas as pd

from jaxglmm.design import Response, build_design


def small_table():
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "y": rng.normal(size=24),
            "x": rng.integers(-8, 9, 24) / 4,
            "count": np.tile([0, 2, 1, 4, 3, 1, 2, 5], 3),
            "won": np.repeat([0, 1, 1, 0], 6),
            "arm": np.tile(["b", "c", "a"], 8),
            "g": np.repeat([40, 10, 30, 20, 60, 50], 4),
            "visit": np.tile([1, 2, 5, 10], 6),
            "n": 6,
            "w": 1.0,
        }
    )


def arrays(formula, data, **options):
    return build_design({"y": Response(formula, data, **options)})[0].responses[0]


def assert_same(left, right):
    np.testing.assert_array_equal(left.y, right.y)
    np.testing.assert_array_equal(left.weights, right.weights)
    np.testing.assert_array_equal(left.predictors.offset, right.predictors.offset)
    np.testing.assert_array_equal(left.predictors.X.values, right.predictors.X.values)
    assert left.predictors.X.names == right.predictors.X.names
    for name, part in left.predictors.memberships.items():
        np.testing.assert_array_equal(part.levels, right.predictors.memberships[name].levels)
