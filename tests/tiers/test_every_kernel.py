"""A tour of fits that calls every kernel. Each call must have the shapes it states, and lower for CUDA."""

import dataclasses
import importlib
import inspect
import pkgutil
import re
import types
import typing
import warnings
from collections.abc import Mapping, Sequence
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jaxtyping import AbstractArray, jaxtyped

import jaxglmm as jg
from jaxglmm.families.by_row import FamilyRows, scores_by_row
from jaxglmm.families.forward_mode import by_forward_mode
from jaxglmm.linalg.shapes import PerEffect, PerRow
from jaxglmm.posterior import propagation
from jaxglmm.tiers import dispatch, kernel
from tests.optimise.test_fits import CROSSED, crossed

pytestmark = pytest.mark.slow


def all_kernels():
    wrapper = kernel(abs).__code__
    names = [found.name for found in pkgutil.walk_packages(jg.__path__, "jaxglmm.")]
    members = [own for name in names for own in vars(importlib.import_module(name)).values()]
    members += [own for owner in members if isinstance(owner, type) for own in vars(owner).values()]
    return {own.__wrapped__ for own in members if getattr(own, "__code__", None) is wrapper}


@jg.family(sample=lambda rng, eta: rng.poisson(np.exp(eta)))
def own_poisson(y, eta):
    return y * eta - jnp.exp(eta) - jax.scipy.special.gammaln(y + 1)


@jg.family
def nan_in_a_branch(y, eta):
    return jnp.where(y < 0, jnp.sqrt(y * jnp.exp(eta)), y * eta - jnp.exp(eta))


@jg.family(outcome="ordinal", params={"cuts": ("ordered", 2)})
def own_ordinal(y, eta, cuts):
    below = jnp.concatenate([jnp.zeros(1), jax.nn.sigmoid(cuts - eta), jnp.ones(1)])
    return jnp.log(jnp.diff(below)[y.astype(int)])


@jg.family(params={"rate": "positive", "sigma": "positive"})
def decay(y, eta, rate, sigma, x):
    return jax.scipy.stats.norm.logpdf(y, eta * jnp.exp(-rate * x), sigma)


@jg.family
def in_a_loop(y, eta):
    return y * eta - jax.lax.fori_loop(0, 2, lambda _, rate: rate * jnp.exp(eta / 2), 1.0)


@jg.family(params={"scale": "positive"})
def logistic(y, eta, scale):
    return jax.scipy.stats.logistic.logpdf(y, eta, scale)


def tour():
    data = crossed().assign(visit=lambda rows: rows.groupby("a").cumcount())
    jg.fit(CROSSED, crossed(rows=1500, levels=(400, 150)), family="binomial", variance_correction="draws")
    jg.fit(CROSSED, crossed(rows=1500, levels=(400, 150)), family="binomial", solver="iterative")
    many = crossed(rows=5100).join(
        pd.DataFrame(np.random.default_rng(0).normal(size=(5100, 50))).add_prefix("v")
    )
    jg.fit(f"y ~ {' + '.join(many.filter(like='v'))} + (1 | a)", many, family="binomial", method="laplace")
    jg.fit(CROSSED, data, family="binomial", method="monte_carlo", tolerance=0.3)
    jg.fit("y ~ x + (1 | a/b)", data, family="binomial", method="quadrature").predict(interval=0.9)
    for method in ("fully_exponential", "ep"):
        jg.fit("I(z ** 2) ~ x + (1 | a)", data, family="gamma", method=method)
    jg.fit(CROSSED, crossed(rows=120, sd=2.0), family="binomial", method="ep")
    serial = jg.fit("z ~ x + (1 | b)", data, errors=jg.Errors("ar1", "a", "visit"), reml=True)
    serial.contrast(df="kenward_roger")
    structure = {"a": jg.covariance.unstructured(fixed={0: 1.0})}
    jg.fit("z ~ (1 + x | a)", data, covariance=structure, accelerate=False)
    own_times = jg.Errors("ar1", "a", "x")
    jg.fit("z ~ 1", crossed(rows=600), errors=own_times).summary()
    graded = jg.fit("I(visit // 5) ~ x + (1 | b)", data, family=own_ordinal, method="laplace")
    graded.predict(data[:5], interval=0.9)
    jg.fit("visit ~ x", data, family=own_poisson).residuals("quantile")
    with pytest.raises(jg.InputError, match=r"jnp\.where"):
        jg.fit("visit ~ x", data, family=nan_in_a_branch)
    for method in ("fully_exponential", "ep", "quadrature"):
        jg.fit("z ~ x + (1 |a| a)", data, params={"sigma": "~ (1 |a| a)"}, method=method)
    jg.fit(
        "I(visit % 3) ~ x + (1 | a) + (1 | b)",
        data,
        family="multinomial",
        solver="iterative",
        method="laplace",
    )
    jg.fit("I(z + 3 * exp(-x / 2)) ~ 1", data, family=decay)
    scores_by_row(decay, FamilyRows.of(decay, [1.0], [0.5], {"rate": 1.0, "sigma": 1.0, "x": 1.0}))
    jg.fit("visit ~ x", data, family="conway_maxwell_poisson").simulate()
    jg.fit("visit ~ x", data, family=in_a_loop)
    jg.fit("z ~ x + (1 | a)", data, family="quantile")
    jg.fit(CROSSED, data, family="binomial", effect_distribution={"a": logistic}, method="ep")
    sites = propagation.Sites(*np.ones((3, 4)))
    propagation.damp(sites, sites, 0.5)  # only troubled sweeps come to it


def concrete(leaf):
    """Inside another kernel's trace there are only shapes."""
    return np.zeros(leaf.shape, leaf.dtype) if isinstance(leaf, jax.core.Tracer) else leaf


@pytest.fixture(scope="module")
def calls():
    """The kernel, its jitted form, the arguments and the result, once for each signature."""
    run, seen = dispatch._Specialised.run, {}

    def recorded(self, args, kwargs, leaves):
        result = run(self, args, kwargs, leaves)
        if self not in seen:
            seen[self] = (
                inspect.unwrap(self._jitted),
                self._jitted,
                *jax.tree.map(concrete, (args, kwargs, result)),
            )
        return result

    with (
        patch.object(dispatch._Specialised, "run", recorded),
        warnings.catch_warnings(),
        jax.enable_x64(True),
    ):
        warnings.simplefilter("ignore", jg.ApproximationWarning)
        tour()
    return list(seen.values())


def stated_shapes(value, hint, where):
    """Each array in `value` for which `hint`, or a field of a record inside it, states a shape."""
    origin, parts = typing.get_origin(hint), typing.get_args(hint)
    if isinstance(hint, type) and issubclass(hint, AbstractArray):
        yield where, jnp.asarray(value), hint
    elif origin in (typing.Union, types.UnionType) and value is not None and type(None) in parts:
        yield from stated_shapes(value, parts[0], where)
    elif origin in (tuple, list, Sequence):
        hints = parts if origin is tuple and parts[-1] is not ... else parts[:1] * len(value)
        for index, (item, own) in enumerate(zip(value, hints, strict=True)):
            yield from stated_shapes(item, own, f"{where}[{index}]")
    elif origin in (dict, Mapping):
        for key, item in value.items():
            yield from stated_shapes(item, parts[1], f"{where}[{key!r}]")
    elif dataclasses.is_dataclass(value) or hasattr(value, "_fields"):
        for name, own in typing.get_type_hints(type(value)).items():
            if typing.get_origin(own) is not typing.ClassVar:
                yield from stated_shapes(getattr(value, name), own, f"{where}.{name}")


def broken_shapes(function, args, kwargs, result):
    values = {**inspect.signature(function).bind(*args, **kwargs).arguments, "return": result}
    hints = typing.get_type_hints(function)
    stated = [found for name in values for found in stated_shapes(values[name], hints.get(name), name)]
    broken = []
    for is_own in (False, True):  # a remainder's operator has only some of the slots
        with jaxtyped("context"):
            chosen = [found for found in stated if ("remainder.operator" in found[0]) == is_own]
            broken += [
                f"{where}{array.shape}" for where, array, hint in chosen if not isinstance(array, hint)
            ]
    is_local = "<locals>" in function.__qualname__ and function.__module__.startswith("jaxglmm")
    takes_any_shape = function is by_forward_mode.__wrapped__
    return broken if stated or is_local or takes_any_shape else ["states no shape"]


def test_the_tour_calls_every_kernel(calls):
    expected = all_kernels()
    assert len(expected) > 10
    missed = expected - {call[0] for call in calls}
    assert not missed, [f"{function.__module__}.{function.__name__}" for function in missed]


def test_kernels_have_the_shapes_that_they_state(calls, float64):
    faults = {
        f"{function.__qualname__}: {fault}"
        for function, _, args, kwargs, result in calls
        for fault in broken_shapes(function, args, kwargs, result)
    }
    assert not faults, sorted(faults)


def test_a_wrong_shape_is_found():
    def scale(weights: PerRow, effects: PerEffect) -> PerRow: ...

    assert broken_shapes(scale, (np.ones(3), np.ones(2)), {}, np.ones(3)) == []
    assert broken_shapes(scale, (np.ones(3), np.ones(2)), {}, np.ones(2)) == ["return(2,)"]


def test_kernels_lower_for_cuda_with_no_work_left_on_the_host(calls, float64):
    targets = set()
    for _, jitted, args, kwargs, _ in calls:
        text = jitted.trace(*args, **kwargs).lower(lowering_platforms=("cuda",)).as_text()
        targets |= set(re.findall(r"custom_call @(\w+)", text))
    assert any(target.startswith("cusolver") for target in targets)
    assert [target for target in targets if not target.startswith("cu")] == []
