"""A checkpoint belongs to one model and one data set."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxglmm as jg
from jaxglmm.storage.checkpoint import data_sums

rng = np.random.default_rng(0)
TABLE = pd.DataFrame(rng.normal(size=(40, 3)), columns=["x", "z", "o"]).assign(g=np.arange(40) % 8, w=1)
TABLE["y"] = TABLE.x + 2 * rng.normal(size=8)[TABLE.g] + rng.normal(size=40)


def model(table):
    return jg.Model({"y": jg.Response("y ~ x + (0 + z | g)", table, offset="o", weights="w")})


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    path = tmp_path_factory.mktemp("checkpoint") / "fit.json"
    model(TABLE).fit(checkpoint=path)
    return path.read_bytes()


@pytest.fixture
def path(written, tmp_path):
    (tmp_path / "fit.json").write_bytes(written)
    return tmp_path / "fit.json"


@pytest.mark.parametrize("column", TABLE)
def test_one_other_cell_is_other_data(path, written, column):
    table = TABLE.copy()
    table.loc[3, column] += 1
    with pytest.raises(jg.InputError, match="not a checkpoint of this model and data"):
        model(table).fit(checkpoint=path)
    assert path.read_bytes() == written


def test_the_order_of_rows_and_rounding_make_no_difference(path):
    assert model(TABLE.assign(x=TABLE.x * (1 + 1e-14))[::-1]).fit(checkpoint=path).converged


def test_the_sums_of_parts_add_up():
    first, second, whole = (data_sums(model(rows)._design) for rows in (TABLE[:16], TABLE[16:], TABLE))
    np.testing.assert_allclose(first + second, whole, atol=1e-10)


def test_a_file_without_sums_is_still_read(path, written):
    path.write_text(json.dumps({key: own for key, own in json.loads(written).items() if key != "data_sums"}))
    assert model(TABLE).fit(checkpoint=path).converged
