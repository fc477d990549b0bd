"""Checks of the arguments that prediction, residuals and simulation share."""

from numbers import Integral
from typing import Any

import numpy as np

from jaxglmm.design.arrays import Design
from jaxglmm.exceptions import InputError
from jaxglmm.families.arguments import Selective
from jaxglmm.families.base import Family
from jaxglmm.messages import suggestion

_EXAMPLES = {
    "mean": "lambda eta: jnp.exp(eta)",
    "variance": "lambda eta: jnp.exp(2 * eta)",
    "sample": "lambda rng, eta: rng.exponential(np.exp(eta))",
}


def chosen_responses(design: Design, response: str | None) -> list[str]:
    names = [response.name for response in design.responses]
    if response is None:
        return names
    if not isinstance(response, str) or response not in names:
        raise InputError(f"The model has no response {response!r}. {suggestion(str(response), names)}")
    return [response]


def one_or_all(design: Design, response: str | None, results: dict[str, Any]) -> Any:
    """A joint model answers with a dict, unless one response was asked for."""
    return results if response is None and len(design.responses) > 1 else next(iter(results.values()))


def require_choice(name: str, value: Any, *choices: str) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def require_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number from {least} up, not {value!r}.")


def generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(
            f"seed must be a whole number from 0 up or a NumPy Generator, not {seed!r}."
        ) from None


def require_part(family: Family, part: str, purpose: str) -> Selective:
    """One of the functions that a family may do without."""
    function = getattr(family, part)
    if function is None:
        raise InputError(
            f"{purpose} needs the {part} function of the family {family.name!r}, which has none. "
            f"Add yours, as in @jaxglmm.family({part}={_EXAMPLES[part]})."
        )
    return function
