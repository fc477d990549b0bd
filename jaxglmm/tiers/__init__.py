"""How kernels run."""

from functools import partial
from typing import Any

import jax

to_device, to_host = jax.device_put, jax.device_get


def kernel(function: Any = None, *, static_argnums: Any = ()) -> Any:
    return (partial(jax.jit, function) if function else partial(partial, jax.jit))(
        static_argnums=static_argnums
    )
