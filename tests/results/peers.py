"""What peer_values.R prints, by emmeans 1.8.4, lmerTest 3.1, pbkrtest 0.5.2, car 3.1, clubSandwich 0.5.8,
performance 0.10.2, glmmTMB 1.1.5 and nlme 3.1-162."""

import json
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

import jaxglmm as jg

_VALUES = json.loads(Path(__file__).with_name("peer_values.json").read_text().replace('"NA"', "NaN"))
PEER = {name: np.array(value, dtype=float) for name, value in _VALUES.items()}
TESTS = ["estimate", "se", "df", "lower", "upper", "p_value"]


def assert_as_peer(found, name, rtol=2e-3):
    assert_allclose(np.reshape(found, PEER[name].shape), PEER[name], rtol=rtol, atol=2e-5)


def chick_growth(r_data, diet="Diet"):
    chicks = r_data("datasets", "ChickWeight").astype({"Diet": "category"})
    return jg.fit(f"weight ~ {diet} * Time + (Time | Chick)", chicks, reml=True)
