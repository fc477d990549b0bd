"""All that the package takes from JAX beyond its stable interface. If a part is gone, XLA runs every kernel.

Such a part is None here, unless the stable interface has a stand-in for it.
"""

from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from typing import Any

import jax

from jaxglmm.exceptions import warn

faults: list[str] = []


def give_up(fault: str) -> None:
    """Turns the NumPy tier off, with a warning the first time."""
    faults.append(fault)
    if len(faults) == 1:
        warn(
            f"JAX {jax.__version__} has changed something that jaxglmm uses ({fault}), so XLA compiles every "
            "kernel. Results are the same, but small fits take seconds longer. Upgrade jaxglmm, or install "
            "an earlier JAX.",
            RuntimeWarning,
        )


def _find(module: str, name: str) -> Any:
    try:
        return getattr(import_module(module), name)
    except (ImportError, AttributeError):
        give_up(f"{module}.{name} is missing")
        return None


ClosedJaxpr = _find("jax.extend.core", "ClosedJaxpr")
Literal = _find("jax.extend.core", "Literal")
Primitive = _find("jax.extend.core", "Primitive")
trace_state = _find("jax.extend.core", "get_opaque_trace_state")
Zero = _find("jax.interpreters.ad", "Zero")
primitive_jvps = _find("jax.interpreters.ad", "primitive_jvps")
primitive_batchers = _find("jax.interpreters.batching", "primitive_batchers")
lower_fun = _find("jax.interpreters.mlir", "lower_fun")
register_lowering = _find("jax.interpreters.mlir", "register_lowering")
reset_cache = _find("jax.experimental.compilation_cache.compilation_cache", "reset_cache")
eval_context = _find("jax.core", "eval_context") or jax.ensure_compile_time_eval
_Tracer = _find("jax.core", "Tracer")


def is_tracer(value: Any) -> bool:
    if _Tracer is not None:
        return isinstance(value, _Tracer)
    return isinstance(value, jax.Array) and any("Tracer" in kind.__name__ for kind in type(value).__mro__)


def checking_indices(is_on: bool) -> AbstractContextManager[Any]:
    """In this thread, a constant index out of bounds raises IndexError. Otherwise JAX clamps it."""
    option = getattr(jax.config, "_value_holders", {}).get("jax_check_static_indices")
    return option(True) if is_on and callable(option) else nullcontext()


def setting(name: str) -> Any:
    """One of JAX's options as it is in this thread, or None if JAX has no such option."""
    return getattr(jax.config, name, None)
