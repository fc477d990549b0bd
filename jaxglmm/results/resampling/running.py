"""Running a job's replicates, here or on an executor, and keeping each as it arrives."""

from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import suppress

from jaxglmm.progress import progress_bar
from jaxglmm.results.resampling.checkpoint import ReplicateLog
from jaxglmm.results.resampling.delivery import Delivery, delivering, run_chunk
from jaxglmm.results.resampling.replicate import Job, Replicate, Worker
from jaxglmm.runtime.threads import blas_threads_for

_CHUNKS = 64  # enough to keep many workers busy
_LARGEST_CHUNK = 20  # an interruption loses at most this many for each worker

Keep = Callable[[list[Replicate]], None]


def run(job: Job, count: int, executor: Executor | None, checkpoint: ReplicateLog | None) -> list[Replicate]:
    """The replicates numbered below `count`, in order. After Ctrl-C, those that were finished."""
    earlier = checkpoint.resume() if checkpoint else []
    finished = {replicate.number: replicate for replicate in earlier if replicate.number < count}
    waiting = [number for number in range(count) if number not in finished]
    with progress_bar("Resampling", total=count, initial=len(finished)) as bar, suppress(KeyboardInterrupt):

        def keep(replicates: list[Replicate]) -> None:
            finished.update({replicate.number: replicate for replicate in replicates})
            if checkpoint:
                checkpoint.record(replicates)
            bar.update(len(replicates))

        if waiting and executor is not None:
            # This thread outlasts every worker thread, so it is the one to hold BLAS's limit.
            with blas_threads_for(0), delivering(job, executor) as delivery:
                _distribute(delivery, waiting, executor, keep)
        elif waiting:
            worker = Worker(job)
            for number in waiting:
                keep([worker.run(number)])
    return [finished[number] for number in sorted(finished)]


def _distribute(delivery: Delivery, numbers: list[int], executor: Executor, keep: Keep) -> None:
    size = min(len(numbers) // _CHUNKS + 1, _LARGEST_CHUNK)
    pending: dict[Future, list[int]] = {}
    try:
        for start in range(0, len(numbers), size):
            chunk = numbers[start : start + size]
            pending[executor.submit(run_chunk, delivery.ticket, chunk, delivery.reference)] = chunk
        while pending:
            for future in wait(pending, return_when=FIRST_COMPLETED).done:
                chunk = pending.pop(future)
                if (replicates := future.result()) is None:
                    pending[executor.submit(run_chunk, delivery.ticket, chunk, delivery.job)] = chunk
                else:
                    keep(replicates)
    finally:
        for future in pending:
            if not future.cancel() and future.done() and future.exception() is None:
                keep(future.result() or [])
