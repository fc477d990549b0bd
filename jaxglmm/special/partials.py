"""The partial derivatives of a product, an exponential and a log, from those of their parts."""

from collections.abc import Iterator
from functools import reduce
from itertools import product
from math import comb, prod
from operator import add, sub
from typing import Any

from jax import Array

from jaxglmm.tiers.closed_forms import Orders

Partials = dict[Orders, Any]  # one that is left out is zero


def up_to(orders: Orders) -> list[Orders]:
    """Every order that is nowhere above these. Each comes after those below it, so the value's is first."""
    return [*product(*(range(order + 1) for order in orders))]


def of_product(first: Partials, second: Partials, orders: Orders) -> Partials:
    return {order: reduce(add, _leibniz(first, second, order, order), 0.0) for order in up_to(orders)}


def of_exp(logs: Partials, orders: Orders) -> Partials:
    """The derivatives of f over f itself, from those of log f."""
    ratios: Partials = {}
    for order in up_to(orders)[1:]:
        terms = [*_lower_terms(logs, ratios, order), *([logs[order]] if order in logs else [])]
        ratios[order] = reduce(add, terms)
    return ratios


def of_log(ratios: Partials, orders: Orders) -> Partials:
    """The derivatives of log f, from those of f over f itself."""
    logs: Partials = {}
    for order in up_to(orders)[1:]:
        logs[order] = reduce(sub, _lower_terms(logs, ratios, order), ratios[order])
    return logs


def of_sum(terms: Array, logs: Partials, orders: Orders) -> Partials:
    """A sum over the first axis and its derivatives, from the derivatives of its terms' logs."""
    sums = {order: (terms * ratio).sum(0) for order, ratio in of_exp(logs, orders).items()}
    return {(0,) * len(orders): terms.sum(0)} | sums


def _lower_terms(logs: Partials, ratios: Partials, order: Orders) -> Iterator[Any]:
    """Leibniz's rule on f' = (log f)' f, less the one term in which f is not differentiated."""
    axis = next(axis for axis, count in enumerate(order) if count)
    return _leibniz(ratios, logs, (*order[:axis], order[axis] - 1, *order[axis + 1 :]), order)


def _leibniz(first: Partials, second: Partials, shared: Orders, order: Orders) -> Iterator[Any]:
    """The factors share the derivatives `shared` in every way, and the second takes the rest of `order`."""
    for part in up_to(shared):
        if part in first and (rest := tuple(map(sub, order, part))) in second:
            ways, term = prod(map(comb, shared, part)), first[part] * second[rest]
            yield term if ways == 1 else ways * term
