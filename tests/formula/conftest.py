import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    numbers = {name: rng.uniform(1, 3, 120) for name in "yxz"}
    labels = {name: rng.choice(list(pool), 120) for name, pool in {"a": "pq", "b": "rst", "c": "uvw"}.items()}
    return pd.DataFrame(numbers | labels | {"k": rng.integers(1, 5, 120)})
