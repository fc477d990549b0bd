"""Which families count as built in."""

import pickle
from dataclasses import replace

import pytest

from jaxglmm.families import lookup
from jaxglmm.families.catalogue import BUILT_IN
from tests import appendix_a


@pytest.mark.parametrize("pickler", ["pickle", "cloudpickle"])
def test_built_ins_stay_so_through_pickling(pickler):
    held, sized = lookup("student_t").holding(["df"]), lookup("ordinal").for_outcomes(4)
    for family in (held, sized, *(family for links in BUILT_IN.values() for family in links.values())):
        copy = pickle.loads(pytest.importorskip(pickler).dumps(family))
        assert copy.is_builtin and copy == family


def test_a_changed_built_in_is_no_longer_one():
    poisson = lookup("poisson")
    assert not poisson.with_derivatives(*appendix_a.POISSON).is_builtin
    assert not replace(poisson, log_likelihood=lookup("exponential").log_likelihood).is_builtin
