"""Getting a job to an executor's workers once, and not with each chunk of replicates."""

import hashlib
import os
import pickle
import tempfile
import threading
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from jaxglmm.exceptions import InputError
from jaxglmm.results.resampling.replicate import Job, Replicate, Worker, measure

_KEPT_WORKERS = 2  # the most in one process, since an executor's process is never told that a job has ended
_IMPORT = uuid.uuid4().hex  # another process can have the same only as a fork of this one
_FORKING = (
    "The executor starts its processes by fork, after which JAX hangs. Spawn them, as in "
    "ProcessPoolExecutor(mp_context=multiprocessing.get_context('spawn'))."
)

_lock = threading.Lock()
_jobs: dict[str, Job] = {}  # those that this process has started, by token
_workers: dict[str, Worker] = {}  # of this process, by token


class Ticket(NamedTuple):
    """What travels with each chunk."""

    token: str
    sender: tuple[str, int]  # its import of this module, and its process id
    file: tuple[str, str] | None = None  # the path and the digest of the pickled job


class Delivery(NamedTuple):
    ticket: Ticket
    job: Job  # sent to a worker that cannot find it from the ticket
    reference: Any = None  # Dask's future of the job, which a task receives as the job itself


@contextmanager
def delivering(job: Job, executor: Executor) -> Iterator[Delivery]:
    """Leave the job where any worker can fetch it, also one that joins late or replaces another."""
    context = getattr(executor, "_mp_context", None) if isinstance(executor, ProcessPoolExecutor) else None
    if context is not None and context.get_start_method() == "fork":
        raise InputError(_FORKING)
    ticket = Ticket(uuid.uuid4().hex, (_IMPORT, os.getpid()))
    with ExitStack() as stack:
        _jobs[ticket.token] = job
        stack.callback(_forget, ticket.token)
        if isinstance(executor, ThreadPoolExecutor):
            yield Delivery(ticket, job)
            return
        light = _without_tables(job)
        if hasattr(client := getattr(executor, "_client", None), "scatter"):
            # Dask can make a task's result again if its worker dies, which it cannot do for scattered data.
            options = getattr(executor, "_kwargs", {}) | {"pure": False}
            reference = client.submit(_hold, light, **options)  # type: ignore[union-attr]
            stack.callback(reference.release)
            yield Delivery(ticket, light, reference)
        else:
            yield Delivery(ticket._replace(file=_write(light, stack)), light)


def run_chunk(ticket: Ticket, numbers: Sequence[int], job: Job | None) -> list[Replicate] | None:
    """What an executor calls. None asks for the chunk again, with the job."""
    if ticket.sender[0] == _IMPORT and ticket.sender[1] != os.getpid():
        raise InputError(_FORKING)
    with _lock:
        # The first copy of a job is kept, as an unpickled family may compile anew.
        if ticket.token not in _workers:
            job = _jobs.get(ticket.token) or job or _read(ticket)
            if job is None:
                return None
            if len(_workers) >= _KEPT_WORKERS:
                del _workers[next(iter(_workers))]
            _workers[ticket.token] = Worker(job)
        worker = _workers[ticket.token]
    return [worker.run(number) for number in numbers]


def _without_tables(job: Job) -> Job:
    """A refit needs only the design's arrays. A statistic needs the table only to delete by a column."""
    light = replace(job.fit, encoder=replace(job.fit.encoder, tables={}))
    try:
        measure(light, job.statistic)
    except InputError:
        return job
    return replace(job, fit=light)


def _hold(job: Job) -> Job:
    return job


def _write(job: Job, stack: ExitStack) -> tuple[str, str] | None:
    """A private file that lasts as long as the stack. None leaves the job to the executor's own pickler."""
    with suppress(pickle.PicklingError, AttributeError, TypeError, OSError):
        content = pickle.dumps(job, pickle.HIGHEST_PROTOCOL)
        folder = tempfile.TemporaryDirectory(prefix="jaxglmm-", ignore_cleanup_errors=True)
        path = Path(stack.enter_context(folder), "job")
        path.write_bytes(content)
        return str(path), hashlib.sha256(content).hexdigest()
    return None


def _read(ticket: Ticket) -> Job | None:
    if ticket.file is None:
        return None
    path, digest = ticket.file
    # An executor's own pickler may carry by value what this process cannot import.
    with suppress(OSError, AttributeError, ImportError):
        content = Path(path).read_bytes()
        if hashlib.sha256(content).hexdigest() == digest:  # another machine may have another file there
            return pickle.loads(content)
    return None


def _forget(token: str) -> None:
    with _lock:
        del _jobs[token]
        _workers.pop(token, None)
