"""The settings of JAX that the package's code is written for, whatever the caller has set."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import jax

_PROMOTION = {"numpy_rank_promotion": "allow", "numpy_dtype_promotion": "standard"}
_OTHERS = {
    "default_matmul_precision": None,
    "debug_nans": False,  # a NaN is how a kernel reports a step that went too far
    "debug_infs": False,
    "disable_jit": False,
    "check_tracer_leaks": False,
    "transfer_guard": "allow",
}


@contextmanager
def numpy_promotion() -> Iterator[None]:
    """For code that runs inside the caller's own trace, where the other settings are not ours to change."""
    with ExitStack() as stack:
        _enter(stack, _PROMOTION)
        yield


@contextmanager
def jax_settings() -> Iterator[None]:
    """float64, NumPy's promotion, no traps and no mesh, in this thread alone."""
    with ExitStack() as stack:
        stack.enter_context(jax.enable_x64(True))
        _enter(stack, _PROMOTION | _OTHERS)
        if not jax.sharding.get_abstract_mesh().empty:
            with suppress(ValueError):  # inside a trace, the mesh must stay
                stack.enter_context(jax.set_mesh(None))
        yield


def _enter(stack: ExitStack, settings: dict) -> None:
    for name, value in settings.items():
        if hasattr(jax, name):  # a later JAX may drop a switch
            stack.enter_context(getattr(jax, name)(value))
