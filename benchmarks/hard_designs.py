"""Seeded models that are small enough for both solvers, most of them badly connected."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxglmm as jg
from jaxglmm.families import lookup

_FAMILIES: dict[str, dict[str, Any]] = {
    "normal": {"sigma": 1.0},
    "binomial": {},
    "poisson": {},
    "negative_binomial": {"size": 3.0},
    "ordinal": {"thresholds": np.array([-1.0, 0.2, 1.3])},
}
_METHODS = ["laplace", "fully_exponential", "first_order", "corrected_mean", "ep"]


class Terms(NamedTuple):
    columns: dict[str, np.ndarray]
    formula: str
    eta: np.ndarray
    known: dict[str, Any] | None = None


class Example(NamedTuple):
    kind: str
    family: str
    sd: float
    model: jg.Model
    options: dict[str, Any]


def _intercepts(rng: np.random.Generator, sd: float, **columns: np.ndarray) -> Terms:
    effects = [
        rng.uniform(0.5, 1) * sd * rng.normal(size=codes.max() + 1)[codes] for codes in columns.values()
    ]
    return Terms(columns, " + ".join(f"(1 | {name})" for name in columns), sum(effects))


def uniform(rng: np.random.Generator, sd: float, x: np.ndarray) -> Terms:
    return _intercepts(rng, sd, a=rng.integers(0, 600, len(x)), b=rng.integers(0, 400, len(x)))


def chain(rng: np.random.Generator, sd: float, x: np.ndarray) -> Terms:
    """Each level meets only its neighbours along a line, and the labels do not show which those are."""
    a = rng.integers(0, 600, len(x))
    return _intercepts(rng, sd, a=a, b=rng.permutation(400)[(a * 398) // 600 + rng.integers(0, 3, len(x))])


def nearly_nested(rng: np.random.Generator, sd: float, x: np.ndarray) -> Terms:
    """Workers in firms, and 3% of their rows in another."""
    a = rng.integers(0, 1200, len(x))
    return _intercepts(
        rng, sd, a=a, b=np.where(rng.random(len(x)) < 0.03, rng.integers(0, 300, len(x)), a % 300)
    )


def power_law(rng: np.random.Generator, sd: float, x: np.ndarray) -> Terms:
    def levels(count: int) -> np.ndarray:
        shares = 1 / np.arange(1.0, count + 1)
        return rng.choice(count, len(x), p=shares / shares.sum())

    return _intercepts(rng, sd, a=levels(900), b=levels(500))


def four_groups(rng: np.random.Generator, sd: float, x: np.ndarray) -> Terms:
    """Three are crossed, and one of those is nested in a small fourth."""
    a, b, c = (rng.integers(0, count, len(x)) for count in (500, 300, 200))
    return _intercepts(rng, sd, a=a, b=b, c=c, d=b % 12)


def slopes(rng: np.random.Generator, sd: float, x: np.ndarray) -> Terms:
    columns = {"a": rng.integers(0, 300, len(x)), "b": rng.integers(0, 200, len(x))}
    effects = [
        rng.multivariate_normal([0, 0], [[1, 0.2], [0.2, 0.3]], 300)[codes] for codes in columns.values()
    ]
    return Terms(columns, "(1 + x | a) + (1 + x | b)", 0.7 * sd * sum(b[:, 0] + b[:, 1] * x for b in effects))


def members(rng: np.random.Generator, sd: float, x: np.ndarray) -> Terms:
    """Pairs, mostly from one of 20 leagues."""
    first, effects = rng.integers(0, 500, len(x)), sd * rng.normal(size=500)
    near = first // 25 * 25 + rng.integers(0, 25, len(x))
    second = np.where(rng.random(len(x)) < 0.9, near, rng.integers(0, 500, len(x)))
    return Terms({"a": first, "b": second}, "(1 | mm(a, b))", 0.5 * (effects[first] + effects[second]))


def animals(rng: np.random.Generator, sd: float, x: np.ndarray) -> Terms:
    table, values = herd(rng, 1000, 5)
    animal, others = rng.integers(0, 1000, len(x)), _intercepts(rng, 0.5 * sd, b=rng.integers(0, 150, len(x)))
    known = {"animal": jg.covariance.pedigree(table)}
    return Terms(
        others.columns | {"animal": animal + 1},
        "(1 | animal) + (1 | b)",
        others.eta + sd * values[animal],
        known,
    )


def herd(rng: np.random.Generator, size: int, generations: int = 10) -> tuple[pd.DataFrame, np.ndarray]:
    """A pedigree in which one animal in twenty is a sire, and breeding values of variance about one."""
    each = size // generations
    sires, dams = np.zeros((2, size), dtype=int)
    values = rng.normal(size=size)
    for start in range(each, size, each):
        born = slice(start, start + each)
        sires[born] = start - each + 1 + rng.integers(0, each // 20, each)
        dams[born] = start - rng.integers(0, each // 2, each)
        values[born] = 0.5 * (values[sires[born] - 1] + values[dams[born] - 1]) + 0.5**0.5 * values[born]
    return pd.DataFrame({"animal": np.arange(1, size + 1), "sire": sires, "dam": dams}), values


KINDS: list[Callable[[np.random.Generator, float, np.ndarray], Terms]] = [
    uniform, chain, nearly_nested, power_law, four_groups, slopes, members, animals,
]  # fmt: skip


def example(seed: int, rows: int = 6000) -> Example:
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    family, method = (str(rng.choice(list(choices))) for choices in (_FAMILIES, _METHODS))
    # Counts would overflow at a standard deviation of 3, and the paper's expansions run away.
    is_wide = family == "normal" or (
        family in ("binomial", "ordinal") and method in ("laplace", "first_order")
    )
    sd, x = float(rng.choice([0.4, 1.0, 3.0] if is_wide else [0.4, 0.8])), rng.normal(size=rows)
    terms = kind(rng, sd, x)
    y = lookup(family).sample(rng, 0.2 + 0.5 * x + terms.eta, **_FAMILIES[family])
    response = jg.Response(f"y ~ x + {terms.formula}", terms.columns | {"x": x, "y": y}, family=family)
    options = {"method": method, "reml": family == "normal" and bool(rng.integers(2))}
    return Example(
        kind.__name__, family, sd, jg.Model({"y": response}, level_covariance=terms.known), options
    )
