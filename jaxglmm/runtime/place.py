"""Where a fit runs: on one device, on several, or in several processes."""

from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import Any

import jax

from jaxglmm.exceptions import InputError
from jaxglmm.runtime import processes
from jaxglmm.runtime.devices import find_mesh, spans_processes
from jaxglmm.tiers import jax_settings


class Place(ExitStack):
    """Inside it, JAX works in float64 on this process's first device."""

    def __init__(self, device: Any) -> None:
        super().__init__()
        self.device, self.mesh = find_mesh(device)
        self.is_shared = spans_processes(self.mesh)
        self.is_first = not self.is_shared or jax.process_index() == 0

    def __enter__(self) -> "Place":
        self.enter_context(jax_settings())
        self.enter_context(jax.default_device(self.device))
        if self.is_shared:
            self.enter_context(processes.naming_lost_processes())
        return self

    def together(self) -> AbstractContextManager[None]:
        return processes.together() if self.is_shared else nullcontext()

    def from_first(self, value: Any) -> Any:
        return processes.gather(value)[0] if self.is_shared else value

    def total(self, value: Any) -> Any:
        return sum(processes.gather(value)) if self.is_shared else value

    def require_same(self, *options: Any) -> None:
        if self.is_shared and any(others != options for others in processes.gather(options)):
            raise InputError(
                "The processes were given different options. Each needs the same call, but for its data."
            )
