"""One set of kernels, run on two tiers.

Compiling a small model's kernels takes a hundred times as long as fitting it. So a kernel is traced by
JAX and evaluated by NumPy at first, and compiled by XLA once its size or its use repays that.
"""

from jaxglmm.tiers.closed_forms import closed_form
from jaxglmm.tiers.dispatch import kernel
from jaxglmm.tiers.policy import force_tier
from jaxglmm.tiers.settings import jax_settings
from jaxglmm.tiers.split import is_split, total
from jaxglmm.tiers.transfer import to_device, to_host

__all__ = ["closed_form", "force_tier", "is_split", "jax_settings", "kernel", "to_device", "to_host", "total"]
