import pytest

import jaxglmm as jg


@pytest.fixture(scope="module")
def sleep(r_data):
    return r_data("lme4", "sleepstudy")


@pytest.fixture(scope="module")
def slopes(sleep):
    return jg.fit("Reaction ~ Days + (Days | Subject)", sleep)
