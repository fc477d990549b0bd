"""Control flow that is written once, and runs both between kernels on the host and inside a trace.

On the host these are plain Python and NumPy, since each eager JAX operation would compile.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxglmm.tiers import to_host
from jaxglmm.tiers.internals import is_tracer

T = TypeVar("T")


def is_traced(tree: Any) -> bool:
    return any(map(is_tracer, jax.tree.leaves(tree)))


def namespace(*arrays: Any) -> Any:
    """jax.numpy if any of these is traced, and NumPy otherwise."""
    return jnp if any(map(is_tracer, arrays)) else np


def read(tree: T) -> T:
    """The results of kernels, in a form that `namespace` can compute with."""
    return tree if is_traced(tree) else to_host(tree)


def cond(flag: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if is_traced(flag):
        return lax.cond(flag, if_true, if_false)
    return if_true() if flag else if_false()


def while_loop(goes_on: Callable[[T], Any], advance: Callable[[T], T], state: T) -> T:
    if is_traced(state):
        return lax.while_loop(goes_on, advance, state)
    while goes_on(state):
        state = advance(state)
    return state


def fold(add: Callable[[T, Any], T], total: T, items: Any) -> T:
    """Over the first axis of `items`. Reverse mode recomputes each term, or it would keep them all."""
    if is_traced(total):
        return lax.scan(jax.checkpoint(lambda total, item: (add(total, item), None)), total, items)[0]
    return reduce(add, items, total)


def constant(tree: T) -> T:
    """What a loop may search on: its result gets implicit derivatives instead."""
    return lax.stop_gradient(tree) if is_traced(tree) else tree
