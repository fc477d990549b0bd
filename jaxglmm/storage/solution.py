"""A fit's options and solution as JSON and numeric arrays.

This is a file format, so every key is written out here: renaming a field elsewhere must not change it.
"""

import numpy as np

from jaxglmm.design.arrays import Design
from jaxglmm.linalg.tools import any_root
from jaxglmm.marginal.coordinates import Estimates
from jaxglmm.marginal.layout import Layout
from jaxglmm.optimise.options import Options
from jaxglmm.optimise.solution import Iteration, Solution
from jaxglmm.storage.design import Plain

Arrays = dict[str, np.ndarray]


def from_format_1(flat: np.ndarray) -> Arrays:
    """Format 1 left noise in its flat directions, and did not say which of them lead to a limit."""
    is_noise = np.abs(flat) <= 1e-3 * np.linalg.norm(flat, axis=0)
    return {"flat": np.where(is_noise, 0.0, flat), "limits": flat[:, :0]}


def from_format_2(covariance: np.ndarray) -> Arrays:
    """Format 2 held the covariance itself."""
    return {"covariance_root": any_root(covariance) if np.isfinite(covariance).all() else np.nan * covariance}


def options_to_plain(options: Options) -> Plain:
    """The memory limit belongs to a machine and not to a fit, so it is left out."""
    return {
        "method": options.method,
        "reml": options.reml,
        "standard_errors": options.standard_errors,
        "accelerate": options.accelerate,
        "max_iterations": options.max_iterations,
        "tolerance": options.tolerance,
        "variance_correction": options.variance_correction,
        "seed": options.seed,
        "solver": options.solver,
    }


def options_from_plain(plain: Plain) -> Options:
    return Options(
        method=plain["method"],
        reml=plain["reml"],
        standard_errors=plain["standard_errors"],
        accelerate=plain["accelerate"],
        max_iterations=plain["max_iterations"],
        tolerance=plain["tolerance"],
        variance_correction=plain["variance_correction"],
        seed=plain["seed"],
        solver=plain.get("solver", "auto"),  # not in format 1
    )


def solution_to_plain(solution: Solution) -> Plain:
    return {
        "loglik_method": solution.loglik_method,
        "failure": solution.failure,
        "boundaries": list(solution.boundaries),
        "cautions": list(solution.cautions),
        "advice": solution.advice,
        "details": dict(solution.details),
        "stages": [iteration.stage for iteration in solution.history],
    }


def solution_arrays(solution: Solution) -> Arrays:
    """Every estimated number, since JSON has no NaN or infinity."""
    estimates = solution.estimates
    arrays = {
        "theta": estimates.theta,
        "error_scales": estimates.error_scales,
        "eta_scales": estimates.eta_scales,
        "covariance_root": solution.root,
        "flat": solution.flat,
        "limits": solution.limits,
        "loglik": solution.loglik,
        "expansion_size": solution.expansion_size,
        "history_loglik": [iteration.loglik for iteration in solution.history],
        "history_distance": [iteration.distance for iteration in solution.history],
    }
    for group, basis in enumerate(estimates.group_bases):
        arrays[f"basis_{group}"] = basis
        arrays[f"effects_{group}"] = solution.effects[group]
        arrays[f"effect_covariances_{group}"] = solution.effect_covariances[group]
    return {name: np.asarray(values, dtype=float) for name, values in arrays.items()}


def solution_from_plain(plain: Plain, arrays: Arrays, design: Design) -> Solution:
    def array(name: str, *shape: int) -> np.ndarray:
        if arrays[name].shape != shape:
            raise ValueError(f"the array {name} has the shape {arrays[name].shape}, not {shape}")
        return arrays[name].astype(float)

    size, n_responses, stages = Layout(design).size, len(design.responses), list(map(str, plain["stages"]))
    groups = [(g, len(group.levels), len(group.dimensions)) for g, group in enumerate(design.groups)]
    steps = (array(name, len(stages)).tolist() for name in ("history_loglik", "history_distance"))
    return Solution(
        estimates=Estimates(
            theta=array("theta", size),
            group_bases=tuple(array(f"basis_{g}", k, k) for g, _, k in groups),
            error_scales=tuple(array("error_scales", n_responses).tolist()),
            eta_scales=tuple(array("eta_scales", n_responses).tolist()),
        ),
        root=array("covariance_root", size, arrays["covariance_root"].shape[1]),
        flat=array("flat", size, arrays["flat"].shape[1]),
        limits=array("limits", size, arrays["limits"].shape[1]),
        loglik=float(array("loglik")),
        loglik_method=str(plain["loglik_method"]),
        effects=tuple(array(f"effects_{g}", levels, k) for g, levels, k in groups),
        effect_covariances=tuple(array(f"effect_covariances_{g}", levels, k, k) for g, levels, k in groups),
        failure=str(plain["failure"]),
        boundaries=tuple(map(str, plain["boundaries"])),
        cautions=tuple(map(str, plain["cautions"])),
        advice=str(plain["advice"]),
        expansion_size=float(array("expansion_size")),
        details=dict(plain["details"]),
        history=tuple(map(Iteration, stages, *steps)),
    )
