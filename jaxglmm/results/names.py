"""One name for each estimate, as tables show it and arguments take it."""

from collections.abc import Iterable, Sequence

from jaxglmm.design.arrays import Design
from jaxglmm.exceptions import InputError
from jaxglmm.marginal.quantities import Quantity
from jaxglmm.messages import suggestion

Names = str | Iterable[str] | None


def labels(design: Design, quantities: Sequence[Quantity]) -> list[str]:
    """Such as "Days", "sigma" and "Subject: sd(Days)"; with several responses, "score: Days"."""
    found: list[str] = []
    for quantity in quantities:
        has_owner = quantity.kind == "variance" or len(design.responses) > 1
        label = f"{quantity.owner}: {quantity.name}" if has_owner else quantity.name
        is_taken = label in found  # a covariate may be called sigma
        found.append(f"{label} ({quantity.kind})" if is_taken else label)
    return found


def label_of(key: object) -> str:
    """The key of a user's dict or Series as a label. A pair such as ("score", "Days") is joined."""
    return ": ".join(map(str, key)) if isinstance(key, tuple) else str(key)


def choose(design: Design, quantities: Sequence[Quantity], names: Names = None) -> dict[str, int]:
    """The places of the named quantities; by default, of all but variances and covariances."""
    places = {label: index for index, label in enumerate(labels(design, quantities))}
    if names is None:
        return {label: index for label, index in places.items() if not _is_squared(quantities[index])}
    wanted = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    for name in wanted:
        if not isinstance(name, str) or name not in places:
            raise InputError(f"The fit has no parameter {name!r}. {suggestion(str(name), places)}")
    return {name: places[name] for name in wanted}


def _is_squared(quantity: Quantity) -> bool:
    return quantity.kind == "variance" and quantity.entry in ("var", "cov")
