"""Which tier runs a kernel.

NumPy runs it until it has taken as long as a compilation would, and then XLA compiles it. Both times are
estimated from the kernel's operations and never from a clock, so a script takes the same tiers, and gives
the same digits, however busy the machine is.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal, get_args

from jaxglmm.tiers import internals
from jaxglmm.tiers.internals import setting
from jaxglmm.tiers.program import Program
from jaxglmm.tiers.transfer import host_is_default, is_on_host

Tier = Literal["auto", "numpy", "xla"]

_LARGE = 10_000_000  # elements in a kernel's arguments; beyond, NumPy's temporaries are too costly
_CALLS_AHEAD = 5  # about the fewest that a fit makes, so they count as made

# Only the ratios of these matter, and those vary little between machines.
_SECONDS_A_WORK = 0.5e-9
_SECONDS_A_COMPILED_CALL = 30e-6  # a kernel that NumPy runs more quickly than this is never compiled
_SECONDS_A_COMPILATION = 0.15
_SECONDS_A_COMPILED_OPERATION = 6e-3
_SHARE_TO_LOAD = 0.2  # of a compilation's time, to take it from JAX's persistent cache instead

try:
    with internals.eval_context():
        _NOT_TRACING = internals.trace_state()
except TypeError as error:
    internals.give_up(f"the state of tracing cannot be read: {error}")


def _checked(tier: str) -> str:
    if tier not in get_args(Tier):
        raise ValueError(f"The tier, or JAXGLMM_TIER, must be one of {get_args(Tier)}, not {tier!r}.")
    return tier


_DEFAULT_TIER = _checked(os.environ.get("JAXGLMM_TIER") or "auto")
_forced = ContextVar("tier", default=_DEFAULT_TIER)
forced_tier = _forced.get


@contextmanager
def force_tier(tier: Tier) -> Iterator[None]:
    """Run this thread's kernels on one tier. Even under "numpy", XLA runs those that NumPy cannot."""
    token = _forced.set(_checked(tier))
    try:
        yield
    finally:
        _forced.reset(token)


def numpy_may_run(leaves: list[Any]) -> bool:
    """Inside a transformation it may not even on known arrays, since the caller expects JAX's in return."""
    return (
        not internals.faults
        and internals.trace_state() == _NOT_TRACING
        and host_is_default()
        and all(map(is_on_host, leaves))
        and not any(map(setting, ("jax_disable_jit", "jax_debug_nans", "jax_debug_infs")))
    )


def is_large(leaves: list[Any]) -> bool:
    return sum(getattr(leaf, "size", 1) for leaf in leaves) > _LARGE


def has_earned_compilation(program: Program) -> bool:
    work, calls = program.work_done + _CALLS_AHEAD * program.expected_work, program.n_runs + _CALLS_AHEAD
    spent = work * _SECONDS_A_WORK - calls * _SECONDS_A_COMPILED_CALL
    cost = _SECONDS_A_COMPILATION + program.n_operations * _SECONDS_A_COMPILED_OPERATION
    if setting("jax_compilation_cache_dir") and setting("jax_enable_compilation_cache"):
        cost *= _SHARE_TO_LOAD
    return spent > cost
