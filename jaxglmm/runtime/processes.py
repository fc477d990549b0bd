"""The processes of `jax.distributed`: what they tell each other, and how they fail together."""

import pickle
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxglmm.exceptions import InputError

# XLA's errors begin with a status, such as UNKNOWN. Others may merely quote a column of such a name.
_LOST_PROCESS = re.compile(r"[A-Z_]+: (?is:.*\b(gloo|nccl|coordination))")


class _Failure(NamedTuple):
    kind: type[Exception]
    message: str


def gather(value: Any) -> list[Any]:
    """Every process's value, in order. If one has failed inside `together`, this raises its error."""
    values = _exchange(value)
    for index, found in enumerate(values):
        if isinstance(found, _Failure):
            error: Any = found.kind(f"In process {index}: {found.message}")
            error.is_everywhere = True
            raise error
    return values


@contextmanager
def together() -> Iterator[None]:
    """An error in one process is raised in all, at their next `gather`, or else at the end of the block."""
    try:
        yield
    except Exception as error:
        if hasattr(error, "is_everywhere") or isinstance(error, jax.errors.JaxRuntimeError):
            raise
        is_input = isinstance(error, InputError)
        gather(_Failure(InputError, str(error)) if is_input else _Failure(RuntimeError, repr(error)))
    gather(None)


@contextmanager
def naming_lost_processes() -> Iterator[None]:
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if isinstance(error, InputError) or not _LOST_PROCESS.match(str(error)):
            raise
        raise RuntimeError(
            "Another process of this fit has died or cannot be reached, so this one stops too. See its "
            "output. With checkpoint=, running all of them again goes on from the last iteration."
        ) from error


def _exchange(value: Any) -> list[Any]:
    from jax.experimental.multihost_utils import process_allgather

    message = np.frombuffer(pickle.dumps(value), np.uint8)
    sizes = process_allgather(np.array(divmod(len(message), 2**30), np.int32)) @ np.array([2**30, 1])
    length = 1 << max(int(sizes.max()) - 1, 4095).bit_length()  # few lengths, since each is compiled
    messages = process_allgather(np.pad(message, (0, length - len(message))))
    return [pickle.loads(padded[:size]) for padded, size in zip(messages, sizes, strict=True)]
