"""The `kernel` decorator: from a call to its signature, and from there to a tier."""

import logging
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache, partial, wraps
from itertools import product
from typing import Any, NamedTuple, overload

import jax
import numpy as np

from jaxglmm.tiers import policy, split
from jaxglmm.tiers.internals import setting
from jaxglmm.tiers.program import Program
from jaxglmm.tiers.rules import Unsupported
from jaxglmm.tiers.rules.registry import Function

# A model has about ten signatures. A compiled one holds 50 to 120 of the 65,530 memory mappings that
# Linux allows a process.
MOST_SIGNATURES = 256
_SHARED_SIZE = 2**16  # an array of fewer elements is as cheap to copy

_log = logging.getLogger("jaxglmm.tiers")


@overload
def kernel(function: Function, /, static_argnums: int | Sequence[int] = ()) -> Function: ...
@overload
def kernel(*, static_argnums: int | Sequence[int]) -> Callable[[Function], Function]: ...
def kernel(function: Any = None, /, static_argnums: int | Sequence[int] = ()) -> Any:
    """Like `jax.jit`, but outside JAX's transformations the result may hold read-only NumPy arrays."""
    if function is None:
        return partial(kernel, static_argnums=static_argnums)
    static = (static_argnums,) if isinstance(static_argnums, int) else tuple(static_argnums)
    if any(index < 0 for index in static):
        raise ValueError(f"static_argnums count from the first argument, so they cannot be {static}.")

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        traced = [arg for index, arg in enumerate(args) if index not in static] if static else args
        leaves, structure = jax.tree_util.tree_flatten((traced, kwargs))
        if split.Split in map(type, leaves):
            statics = tuple((index, args[index]) for index in sorted(static))
            return split.run_split(function, statics, structure, leaves)
        signature = (setting("jax_enable_x64"), split.is_split(), structure, *map(_type_of, leaves))
        specialised = _specialise(function, static, signature, *[args[index] for index in static])
        return specialised.without_copies(specialised.run(args, kwargs, leaves), args, kwargs, leaves)

    return call


def _type_of(leaf: Any) -> tuple:
    try:
        return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)
    except AttributeError:
        return type(leaf), getattr(leaf, "dtype", None)


class _OnNumpy(NamedTuple):
    program: Program
    dtypes: list[np.dtype]  # of its inputs, as JAX reads the arguments
    result_structure: Any

    def __call__(self, leaves: list[Any]) -> Any:
        with np.errstate(all="ignore"):
            results = self.program(*map(np.asarray, leaves, self.dtypes))
        return self.result_structure.unflatten(map(_frozen_copy, results))


def _frozen_copy(result: Any) -> np.ndarray:
    """Like a JAX array, it cannot be changed, even by changing the argument that it came from."""
    array = np.array(result, order="C")
    array.setflags(write=False)
    return array


class _Specialised:
    """A kernel for one signature. Threads that race here can only repeat each other's work."""

    def __init__(self, function: Function, static_argnums: tuple[int, ...]) -> None:
        # JAX keeps traces and executables for as long as their function lives, so this one dies with us.
        @wraps(function)
        def short_lived(*args: Any, **kwargs: Any) -> Any:
            return function(*args, **kwargs)

        self._jitted = jax.jit(short_lived, static_argnums=static_argnums)
        self._on_numpy: _OnNumpy | None = None
        self._is_unsupported = False
        self._prefers_xla = False
        self._passed_through: dict[int, int] | None = None  # the large results that are arguments, by place

    def run(self, args: tuple, kwargs: dict[str, Any], leaves: list[Any]) -> Any:
        tier = policy.forced_tier()
        wants_numpy = not self._prefers_xla if tier == "auto" else tier == "numpy"
        if wants_numpy and not self._is_unsupported and policy.numpy_may_run(leaves):
            if self._on_numpy is None and (tier == "numpy" or not policy.is_large(leaves)):
                self._prepare(args, kwargs)
            on_numpy = self._on_numpy
            if on_numpy and (tier == "numpy" or not policy.has_earned_compilation(on_numpy.program)):
                return on_numpy(leaves)
            self._prefers_xla = True
        return self._jitted(*args, **kwargs)

    def without_copies(self, result: Any, args: tuple, kwargs: dict[str, Any], leaves: list[Any]) -> Any:
        """A large JAX array that a kernel only hands back is shared, as it cannot change."""
        if self._passed_through is None:
            self._passed_through = self._find_passed_through(args, kwargs, leaves)
        if not self._passed_through:
            return result
        results, structure = jax.tree.flatten(result)
        for out, place in self._passed_through.items():
            if isinstance(leaves[place], jax.Array) and leaves[place].dtype == results[out].dtype:
                results[out] = leaves[place]
        return jax.tree.unflatten(structure, results)

    def _find_passed_through(self, args: tuple, kwargs: dict[str, Any], leaves: list[Any]) -> dict[int, int]:
        large = [place for place, leaf in enumerate(leaves) if getattr(leaf, "size", 0) >= _SHARED_SIZE]
        if not large:
            return {}
        traced = self._jitted.trace(*args, **kwargs)
        try:
            jaxpr = traced.jaxpr.jaxpr
            pairs = product(enumerate(jaxpr.outvars), large)
            return {out: place for (out, var), place in pairs if var is jaxpr.invars[place]}
        except AttributeError:  # a later JAX's jaxprs: copies only cost memory
            return {}

    def _prepare(self, args: tuple, kwargs: dict[str, Any]) -> None:
        traced = self._jitted.trace(*args, **kwargs)  # which a later compilation reuses
        try:
            dtypes = [aval.dtype for aval in traced.jaxpr.in_avals]
            self._on_numpy = _OnNumpy(Program(traced.jaxpr), dtypes, traced.out_tree)
        # The last three are how a later JAX's jaxprs would surprise us.
        except (Unsupported, AttributeError, LookupError, TypeError) as reason:
            _log.debug("%s is compiled, because NumPy cannot run it: %r", self._jitted, reason)
            self._is_unsupported = True


@lru_cache(maxsize=MOST_SIGNATURES, typed=True)
def _specialise(function: Function, static_argnums: tuple[int, ...], *key: Hashable) -> _Specialised:
    return _Specialised(function, static_argnums)
