"""An unbalanced three-way table with an outcome of each kind, from a stream of numbers that NumPy freezes."""

import numpy as np
import pandas as pd


def factorial_table():
    rng, n = np.random.RandomState(3), 400
    g = rng.randint(25, size=n)
    a = rng.choice(3, n, p=[0.5, 0.3, 0.2])
    b = (rng.rand(n) < 0.25 + 0.2 * a).astype(int)
    c, x = (rng.rand(n) < 0.4).astype(int), rng.normal(1 + 0.5 * b, 1)
    eta = 0.3 * a - 0.5 * b + 0.4 * a * b + 0.2 * c * (1 - b) + 0.2 * x * (1 - a / 2)
    eta = eta + rng.normal(0, 0.6, 25)[g]
    return pd.DataFrame(
        {
            "g": g,
            "a": np.array(["p", "q", "r"])[a],
            "b": np.array(["u", "v"])[b],
            "c": np.array(["s", "t"])[c],
            "x": x,
            "count": rng.poisson(np.exp(eta)),
            "success": (rng.logistic(size=n) < eta - 0.5).astype(int),
            "grade": np.digitize(eta + rng.logistic(size=n), [-0.5, 0.5, 1.5]),
            "score": eta + rng.normal(0, 0.5, n),
        }
    )


def nested_table():
    """With two, three and four varieties in the levels of a, which lie in two regions."""
    table, rows = factorial_table(), np.arange(400)
    table["plot"] = np.minimum(rows % 4, table.a.map({"p": 1, "q": 2, "r": 3}))
    return table.assign(
        variety=table.a + table["plot"].astype(str),
        region=np.where(table.a == "p", "north", "south"),
        flag=table.c == "t",
        week=np.array([0, 1, 1, 2, 24])[rows % 5],
    )
