"""Seeded random models for the stress run: any family, design and method, on data that are not tidy."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import jaxglmm as jg
from benchmarks.hard_designs import herd
from jaxglmm.families import lookup


class Outcome(NamedTuple):
    family: str
    link: str | None
    intercept: float
    values: Mapping[str, Any]
    at_limit: Mapping[str, float]  # where the family turns into a simpler one
    peer: str | None  # glmmTMB's arguments, where it has the same model


THRESHOLDS = np.array([-1.0, 0.3, 1.6])
OUTCOMES = [
    Outcome("normal", None, 5.0, {"sigma": 1.0}, {}, "gaussian"),
    Outcome("normal", None, 500.0, {"sigma": 0.3}, {}, "gaussian"),
    Outcome("binomial", "logit", -0.5, {}, {}, "binomial"),
    Outcome("binomial", "probit", 0.2, {}, {}, "binomial('probit')"),
    Outcome("binomial", "cloglog", -1.0, {"trials": 5}, {}, "binomial('cloglog'), weights = trials"),
    Outcome("poisson", None, 0.5, {}, {}, "poisson"),
    Outcome("negative_binomial", None, 1.0, {"size": 3.0}, {"size": 1e9}, "nbinom2"),
    Outcome("negative_binomial_1", None, 1.0, {"dispersion": 1.0}, {"dispersion": 1e-9}, "nbinom1"),
    Outcome("generalized_poisson", None, 1.0, {"dispersion": 2.0}, {"dispersion": 1.0}, None),
    Outcome("conway_maxwell_poisson", None, 0.5, {"dispersion": 0.6}, {}, None),
    Outcome("gamma", None, 2.0, {"shape": 3.0}, {}, "Gamma('log')"),
    Outcome("tweedie", None, 0.5, {"dispersion": 1.0, "power": 1.5}, {"power": 1.95}, None),
    Outcome("beta", None, 0.0, {"size": 30.0}, {}, "beta_family"),
    Outcome("ordered_beta", None, 0.0, {"size": 10.0, "cutpoints": np.array([-2.0, 2.0])}, {}, None),
    Outcome(
        "beta_binomial", None, 0.0, {"size": 8.0, "trials": 10}, {"size": 1e9},
        "betabinomial, weights = trials",
    ),
    Outcome("zero_inflated_poisson", None, 1.0, {"zero": 0.2}, {"zero": 1e-12}, "poisson, ziformula = ~1"),
    Outcome("truncated_poisson", None, 1.0, {}, {}, "truncated_poisson"),
    Outcome(
        "hurdle_negative_binomial", None, 1.5, {"zero": 0.3, "size": 3.0}, {"size": 1e9},
        "truncated_nbinom2, ziformula = ~1",
    ),
    Outcome("student_t", None, 0.0, {"sigma": 1.0, "df": 5.0}, {"df": 1e9}, None),
    Outcome("skew_normal", None, 0.0, {"sigma": 1.0, "skew": 3.0}, {"skew": 0.0}, None),
    Outcome("lognormal", None, 1.0, {"sigma": 0.5}, {}, None),
    Outcome("weibull", None, 0.0, {"shape": 1.5}, {}, None),
    Outcome("inverse_gaussian", None, 0.0, {"shape": 5.0}, {}, None),
    Outcome("ordinal", "logit", 0.0, {"thresholds": THRESHOLDS}, {}, None),
    Outcome("multinomial", None, 0.0, {}, {}, None),
]  # fmt: skip


class Layout(NamedTuple):
    """The main group is always `a`."""

    terms: str
    peer_terms: str | None = None
    structure: Any = None
    sizes: tuple[tuple[int, int], ...] = ((8, 3), (16, 6), (32, 2), (32, 12))  # levels, and rows of each
    is_nested: bool = True
    errors: Any = None


_BY_VISIT, _REPEATED = "(0 + C(visit) | a)", ((10, 12), (24, 6))
_SERIES = {"sizes": ((12, 4), (40, 5))}
LAYOUTS = {
    "intercept": Layout("(1 | a)", "(1 | a)"),
    "many levels": Layout("(1 | a)", "(1 | a)", sizes=((300, 4),)),
    "slope": Layout("(1 + x | a)", "(1 + x | a)", sizes=_REPEATED),
    "independent slope": Layout("(1 + z || a)", "diag(1 + z | a)", sizes=_REPEATED),
    "nested": Layout("(1 | top) + (1 | a)", "(1 | top) + (1 | a)"),
    "crossed": Layout("(1 | a) + (1 | b)", "(1 | a) + (1 | b)", is_nested=False),
    "widely crossed": Layout("(1 | a) + (1 | b)", "(1 | a) + (1 | b)", sizes=((170, 8),), is_nested=False),
    "multiple membership": Layout("(1 | mm(a, other))", is_nested=False),
    "pedigree": Layout("(1 | a)", sizes=((60, 3),), is_nested=False),
    "sites": Layout("(1 | a)", sizes=((12, 8),), is_nested=False),
    "ar1": Layout(_BY_VISIT, "ar1(0 + factor(visit) | a)", "ar1", _REPEATED),
    "compound symmetry": Layout(_BY_VISIT, None, "heterogeneous_compound_symmetry", _REPEATED),
    "reduced rank": Layout(_BY_VISIT, None, jg.covariance.reduced_rank(1), _REPEATED),
    "joint with normal": Layout("(1 |a| a)", sizes=_REPEATED),
    "formula for a parameter": Layout("(1 | a)", sizes=_REPEATED),
    "random parameter": Layout("(1 |a| a)", sizes=((24, 12),)),
    "unstructured errors": Layout("", errors="unstructured", **_SERIES),
    "heterogeneous errors": Layout("(1 | top)", errors="heterogeneous_ar1", **_SERIES),
    "toeplitz errors": Layout("", errors="toeplitz", **_SERIES),
    "arma errors": Layout("", errors=jg.covariance.arma(1, 1), **_SERIES),
    "errors by distance": Layout("(1 | a)", errors=jg.covariance.exponential(), **_SERIES),
}
_LARGE = ("widely crossed", "many levels")
METHODS = {
    "auto": 7, "laplace": 3, "first_order": 1, "corrected_mean": 1, "fully_exponential": 2, "ep": 2,
    "quadrature": 3, "monte_carlo": 0.5,
}  # fmt: skip
SDS = [0.0, 0.1, 0.5, 1.0, 2.0, 3.0]
COVARIATES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "standard": lambda z: z,
    "a year": lambda z: 2000 + 3 * z,
    "tiny": lambda z: 1e-6 * z,
    "huge": lambda z: 1e7 + 1e6 * z,
}
CATEGORIES = ["even", "even", "rare", "separated"]
_SERIES_FAMILIES = ("tweedie", "conway_maxwell_poisson")
_SHARING = 4  # seeds of one family that share a shape of model, since tracing takes most of the time


@dataclass(frozen=True)
class Case:
    seed: int
    outcome: Outcome
    design: str
    method: str
    traits: dict[str, Any]
    table: pd.DataFrame  # z is the covariate x before it was shifted and scaled
    related: Any = None
    params: dict[str, str] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def layout(self) -> Layout:
        return LAYOUTS[self.design]

    def model(self, table: pd.DataFrame | None = None, fixed: str = "x + kind", **held: Any) -> jg.Model:
        """`held` gives a group another structure."""
        table, layout, outcome = self.table if table is None else table, self.layout, self.outcome
        responses = {
            "y": jg.Response(
                " + ".join(filter(None, [f"y ~ {fixed}", layout.terms])),
                table,
                family=outcome.family,
                link=outcome.link,
                trials="trials" if "trials" in outcome.values else None,
                params=self.params,
                errors=layout.errors and jg.Errors(layout.errors, "a", "turn"),
            )
        }
        if self.design == "joint with normal":
            responses["w"] = jg.Response(f"w ~ 1 + {layout.terms}", table)
        structures = {"a": layout.structure} if layout.structure else {}
        related = None if self.related is None else {"a": self.related}
        return jg.Model(responses, covariance=structures | held, level_covariance=related)

    @property
    def peer_call(self) -> str | None:
        """With the tidy covariate, which changes no likelihood but spares glmmTMB."""
        if not (self.outcome.peer and self.layout.peer_terms):
            return None
        left = "y / trials" if "trials" in self.outcome.values else "y"
        terms = self.layout.peer_terms.replace("+ x |", "+ z |")
        return f"glmmTMB({left} ~ z + kind + {terms}, data, family = {self.outcome.peer})"


def _first_number(outcome: Outcome) -> str | None:
    return next((name for name, value in outcome.values.items() if isinstance(value, float)), None)


def _suits(outcome: Outcome, design: str) -> bool:
    if LAYOUTS[design].errors:
        return outcome.family == "normal"
    if "parameter" in design:
        return _first_number(outcome) is not None
    # A multinomial response has effects for each category, so those by visit would be six a level.
    return outcome.family != "multinomial" or not (LAYOUTS[design].structure or design == "sites")


def _choose(rng: np.random.Generator, options: Any) -> Any:
    return list(options)[rng.integers(len(options))]


def _shape(seed: int) -> tuple[Outcome, str, str, tuple[int, int]]:
    turn, index = divmod(seed, len(OUTCOMES))
    rng, outcome = np.random.default_rng([turn // _SHARING, index]), OUTCOMES[index]
    is_slow = outcome.family in _SERIES_FAMILIES  # so it gets the small designs
    names = [name for name in LAYOUTS if _suits(outcome, name) and not (is_slow and name in _LARGE)]
    design = _choose(rng, names)
    shares = pd.Series(METHODS)
    # These would take minutes.
    if not LAYOUTS[design].is_nested or design in ("ar1", "compound symmetry"):
        shares = shares.drop("quadrature")
    if design in _LARGE or is_slow:
        shares = shares.drop("monte_carlo")
    method = str(rng.choice(shares.index, p=shares / shares.sum()))
    sizes = LAYOUTS[design].sizes
    return outcome, design, method, min(sizes, key=np.prod) if is_slow else _choose(rng, sizes)


def _rows(rng: np.random.Generator, levels: int, each: int, is_uneven: bool, others: int) -> pd.DataFrame:
    size = levels * each
    a = np.arange(size) % levels
    if is_uneven:  # some levels keep one row
        a[levels:] = rng.choice(levels, size - levels, p=rng.dirichlet(np.ones(levels)))
    table = pd.DataFrame(
        {"a": a, "b": rng.integers(others, size=size), "top": a % 4, "z": rng.normal(size=size)}
    )
    turn = table.groupby("a").cumcount()
    return table.assign(other=rng.integers(levels, size=size), turn=turn, visit=turn % 3)


def _effects(rng: np.random.Generator, design: str, table: pd.DataFrame, sd: float) -> tuple[Any, ...]:
    """Each row's main effect, its other effects, and what relates the levels."""
    a, levels, related = table.a.to_numpy(), table.a.max() + 1, None
    effects = rng.normal(size=(4, max(levels, table.b.max() + 1)))
    if design == "pedigree":
        parents, effects[0, :levels] = herd(rng, levels, generations=3)
        related = jg.covariance.pedigree(parents)
        table["a"] = parents.animal.to_numpy()[a]
    if design == "sites":
        places = rng.uniform(0, 1000, (levels, 2))
        distances = np.linalg.norm(places[:, None] - places, axis=-1)
        effects[0, :levels] = np.linalg.cholesky(np.exp(-distances / 300)) @ effects[0, :levels]
        related = jg.covariance.exponential(pd.DataFrame(places))
    terms = LAYOUTS[design].terms
    others = {
        "+ x |": 0.4 * (effects[0] + effects[1])[a] * table.z,
        "+ z |": 0.4 * effects[1][a] * table.z,
        "| b)": 0.5 * effects[1][table.b],
        "| top)": 0.5 * effects[1][table.top],
        "mm(": effects[0][table.other],
        "visit": 0.5 * effects[1 + table.visit, a],
    }
    second = sum((np.asarray(part) for key, part in others.items() if key in terms), np.zeros(len(a)))
    return sd * effects[0][a], sd * second, related


def _draw(rng: np.random.Generator, outcome: Outcome, eta: np.ndarray, values: Mapping[str, Any]) -> Any:
    by_row = {name: value if np.ndim(value) else np.full(len(eta), value) for name, value in values.items()}
    if outcome.family == "multinomial":
        by_row["eta_2"] = 0.5 * eta - 1
    y = lookup(outcome.family, outcome.link).sample(rng, eta, **by_row)
    return np.clip(y, 1e-9, 1 - 1e-9) if outcome.family == "beta" else y


def make_case(seed: int) -> Case:
    outcome, design, method, (levels, each) = _shape(seed)
    rng, layout = np.random.default_rng(seed), LAYOUTS[design]
    traits = {
        "sd": _choose(rng, SDS),
        "covariate": _choose(rng, COVARIATES),
        "category": _choose(rng, CATEGORIES),
        "at a limit": bool(outcome.at_limit) and rng.random() < 0.3,
        "uneven": not layout.errors and rng.random() < 0.4,
    }
    table = _rows(rng, levels, each, traits["uneven"], 160 if design == "widely crossed" else 12)
    size = len(table)
    kind = rng.permutation(size) % 3 if traits["category"] == "even" else rng.permutation(size) % 2
    kind[rng.choice(size, 0 if traits["category"] == "even" else 3, replace=False)] = 2
    main, second, related = _effects(rng, design, table, traits["sd"])
    eta = outcome.intercept + 0.4 * table.z.to_numpy() + 0.3 * kind + main + second
    values = {**outcome.values, **(outcome.at_limit if traits["at a limit"] else {})}
    y = _draw(rng, outcome, eta, values)
    if traits["category"] == "separated":  # for a continuous outcome, this makes ties or outliers instead
        y[kind == 2] = y.min()
    table = table.assign(
        y=np.where(rng.random(size) < 0.03, np.nan, y),
        x=COVARIATES[traits["covariate"]](table.z),
        kind=np.array(["p", "q", "r"])[kind],
        w=0.7 * main + rng.normal(size=size),
        trials=outcome.values.get("trials", 1),
    )
    formula = {"formula for a parameter": "~ x", "random parameter": f"~ 1 + {layout.terms}"}.get(design)
    params = {str(_first_number(outcome)): formula} if formula else {}
    is_normal = outcome.family in ("normal", "lognormal") and design != "random parameter"
    options = {"reml": True} if is_normal and rng.random() < 0.3 else {}
    return Case(seed, outcome, design, method, traits, table, related, params, options)
