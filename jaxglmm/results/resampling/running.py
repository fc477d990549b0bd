"""Running a job's replicates, here or on an executor, and keeping each as it arrives."""

from collections.abc import Callable
from concurrent.futures import Executor, as_completed
from contextlib import suppress

from jaxglmm.progress import progress_bar
from jaxglmm.results.resampling.checkpoint import Checkpoint
from jaxglmm.results.resampling.replicate import Job, Replicate, Worker, release, run_chunk

_CHUNKS = 64  # enough to keep many workers busy
_LARGEST_CHUNK = 20  # an interruption loses at most this many for each worker

Keep = Callable[[list[Replicate]], None]


def run(job: Job, count: int, executor: Executor | None, checkpoint: Checkpoint | None) -> list[Replicate]:
    """The replicates numbered below `count`, in order. After Ctrl-C, those that were finished."""
    finished = {own.number: own for own in (checkpoint.resume() if checkpoint else ()) if own.number < count}
    waiting = [number for number in range(count) if number not in finished]
    with progress_bar("Resampling", total=count, initial=len(finished)) as bar, suppress(KeyboardInterrupt):

        def keep(replicates: list[Replicate]) -> None:
            finished.update({own.number: own for own in replicates})
            if checkpoint:
                checkpoint.record(replicates)
            bar.update(len(replicates))

        if executor is not None:
            _distribute(job, waiting, executor, keep)
        elif waiting:
            worker = Worker(job)
            for number in waiting:
                keep([worker.run(number)])
    return [finished[number] for number in sorted(finished)]


def _distribute(job: Job, numbers: list[int], executor: Executor, keep: Keep) -> None:
    size = min(len(numbers) // _CHUNKS + 1, _LARGEST_CHUNK)
    pending = set()
    try:
        for start in range(0, len(numbers), size):
            pending.add(executor.submit(run_chunk, job, numbers[start : start + size]))
        for future in as_completed(pending):
            pending.remove(future)
            keep(future.result())
    finally:
        for future in pending:
            if not future.cancel() and future.done() and future.exception() is None:
                keep(future.result())
        release(job)
