"""How a teacher's effect lasts into later years: the effects that each model has, and their covariance."""

from typing import Any, Literal

import jax.numpy as jnp
from jax import Array

import jaxglmm as jg

Persistence = Literal["generalized", "reduced", "variable", "complete", "zero"]


def effects_on_scores(persistence: Persistence, time: int, years: list[Any]) -> dict[str, range]:
    """The effects of a teacher of `years[time]`, by name, and the years that each acts in."""
    end, year = len(years), years[time]
    each_year = {f"in {years[later]}": range(later, later + 1) for later in range(time, end)}
    same_year = {f"in {year}": range(time, time + 1)}
    if persistence == "zero" or time == end - 1:
        return same_year
    if persistence == "complete":
        return {f"from {year}": range(time, end)}
    if persistence == "reduced":
        return same_year | {f"after {year}": range(time + 1, end)}
    return each_year


def variable_structure(size: int, attendance: bool, score_sd: float) -> Any:
    """Makes the `size` effects on scores multiples of the first."""
    if not attendance:
        return jg.covariance.reduced_rank(1)
    loadings = [0.3 * score_sd] + [0.15 * score_sd] * (size - 1)
    return jg.covariance.structure(start=[*loadings, 0.0, 0.3])(variable_persistence)


def variable_persistence(theta: Array) -> Array:
    """Rank one, plus a variance of its own for the last effect, which is that on attendance.

    Rank one throughout would force that effect to be perfectly correlated with those on scores.
    """
    loadings, extra_sd = theta[:-1], theta[-1]
    return jnp.outer(loadings, loadings).at[-1, -1].add(extra_sd**2)
