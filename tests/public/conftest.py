import pytest

from tests.awkward import make_table


@pytest.fixture
def table():
    return make_table()
