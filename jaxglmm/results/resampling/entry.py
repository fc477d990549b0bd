"""`Fit.bootstrap` and `Fit.jackknife`."""

import os
from concurrent.futures import Executor

import numpy as np
import pandas as pd

from jaxglmm.exceptions import ConvergenceWarning, InputError, warn
from jaxglmm.marginal.quantities import Range
from jaxglmm.results.inference.refitting import require_converged
from jaxglmm.results.names import choose
from jaxglmm.results.prediction.arguments import require_count
from jaxglmm.results.record import Record
from jaxglmm.results.resampling.checkpoint import ReplicateLog
from jaxglmm.results.resampling.replicate import Job, Statistic, measure
from jaxglmm.results.resampling.resamples import Bootstrap, Jackknife, Resamples
from jaxglmm.results.resampling.running import run
from jaxglmm.results.resampling.schemes import Deletion, Scheme, Simulation
from jaxglmm.results.row_levels import levels_of_rows, levels_overlap

_OVERLAP = "Rows belong to several levels and are deleted with each, so standard errors and biases err high."


def bootstrap(
    fit: Record,
    n: int,
    *,
    seed: int = 0,
    statistic: Statistic | None = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike | None = None,
) -> Resamples:
    """The parametric bootstrap: `n` times, draw new effects and outcomes from the fit, and refit.

    statistic: a function from a fit to a number, a vector, a dict or a Series. The default gives the
        parameters. Replicates are fitted without standard errors.
    executor: any `concurrent.futures` executor, such as Dask's `client.get_executor()`. It does not
        change the result.
    checkpoint: a file that keeps each finished replicate, and from which the same call resumes.

    Ctrl-C ends the run, and returns the replicates that were finished.
    """
    require_count("n", n)
    require_count("seed", seed, least=0)
    labels = pd.RangeIndex(n, name="replicate")
    return _resample(fit, Simulation(int(seed)), labels, statistic, executor, checkpoint)


def jackknife(
    fit: Record,
    by: str,
    *,
    statistic: Statistic | None = None,
    executor: Executor | None = None,
    checkpoint: str | os.PathLike | None = None,
) -> Resamples:
    """Refit without each level of `by` in turn: a group of the model, or any column of the data.

    A row with several members goes with each of them. The other arguments are those of `bootstrap`.
    """
    if not isinstance(by, str):
        raise InputError(f"by must be the name of a group or a column, not a {type(by).__name__}.")
    scheme = Deletion(*levels_of_rows(fit, by, "A jackknife"))
    return _resample(fit, scheme, scheme.levels, statistic, executor, checkpoint)


def _resample(
    fit: Record,
    scheme: Scheme,
    labels: pd.Index,
    statistic: Statistic | None,
    executor: Executor | None,
    checkpoint: str | os.PathLike | None,
) -> Resamples:
    require_converged(fit, "replicates")
    if not (statistic is None or callable(statistic)):
        raise InputError("statistic must be a function of a fit, such as lambda fit: fit.coef.")
    if not isinstance(executor, Executor | None):
        raise InputError(
            f"executor must be a concurrent.futures.Executor, not a {type(executor).__name__}. "
            "With Dask, pass client.get_executor()."
        )
    scheme.template(fit)  # a family without a sampler is refused here, not on a worker
    observed = pd.Series(measure(fit, statistic), name="estimate", dtype=float).rename_axis("parameter")
    job = Job(fit, scheme, statistic, tuple(observed.index))
    file = None if checkpoint is None else ReplicateLog(checkpoint, job, observed)
    finished = run(job, len(labels), executor, file)

    rows = [replicate.values or [np.nan] * len(observed) for replicate in finished]
    index = labels[[replicate.number for replicate in finished]]
    replicates = pd.DataFrame(rows, index, observed.index, dtype=float)
    reasons = pd.Series([replicate.failure for replicate in finished], index, dtype=object, name="reason")
    failures = reasons[reasons != ""]
    notes = _shortfalls(replicates, failures, len(labels))
    for note in notes:
        warn(note, ConvergenceWarning)
    if isinstance(scheme, Deletion) and levels_overlap(scheme.members):
        notes.append(_OVERLAP)
    kind = Jackknife if isinstance(scheme, Deletion) else Bootstrap
    ranges: list[Range] = ["free"] * len(observed)
    if statistic is None:
        ranges = [fit.quantities[index].range for index in choose(fit.design, fit.quantities).values()]
    return kind(observed, replicates, failures, len(labels), tuple(notes), ranges)


def _shortfalls(replicates: pd.DataFrame, failures: pd.Series, n_requested: int) -> list[str]:
    """A sentence for each way in which the summaries rest on fewer replicates than were asked for."""
    notes, n_finished = [], len(replicates)
    if n_finished < n_requested:
        notes.append(f"The run was interrupted after {n_finished:,} of {n_requested:,} replicates.")
    if len(failures):
        notes.append(
            f"{len(failures):,} of {n_finished:,} replicates failed, and the summaries rest on the others. "
            f"`failures` has each reason; the first is: {failures.iloc[0].rstrip('.')}."
        )
    if (undefined := n_finished - len(failures) - replicates.count()).any():
        notes.append(
            f"Some statistics are NaN in replicates that converged, and rest on the others: "
            f"{_counted(undefined)}."
        )
    if (infinite := np.isinf(replicates).sum()).any():
        notes.append(
            f"Some estimates are infinite, and so are their standard errors and biases: {_counted(infinite)}."
        )
    return notes


def _counted(counts: pd.Series) -> str:
    return ", ".join(f"{name!r} in {count:,}" for name, count in counts[counts > 0].head(5).items())
