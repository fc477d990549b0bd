"""The built-in families, by name and link."""

import difflib
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from jaxglmm.exceptions import InputError
from jaxglmm.families import binomial, continuous, counts, ordinal, proportions, zeros
from jaxglmm.families.base import Family


def _collect() -> dict[str, dict[str, Family]]:
    found: dict[str, dict[str, Family]] = {}
    for module in (continuous, binomial, proportions, counts, zeros, ordinal):
        for member in vars(module).values():
            if isinstance(member, Family):
                found.setdefault(member.name, {})[member.link] = replace(member, original=member)
    return found


BUILT_IN = _collect()  # a name's first link is its default
_ALIASES = {"gaussian": "normal"}
_NAMES_IN_R = {"nbinom2": "negative_binomial", "nbinom1": "negative_binomial_1"}


def lookup(family: str | Family, link: str | Callable[..., Any] | None = None) -> Family:
    """The family of this name and link. A binomial's link may be a function from eta to a probability."""
    if isinstance(family, Family):
        if link is not None:
            raise InputError(
                f"link= goes with a family's name. The family {family.name!r} has its link in its function."
            )
        return family
    if not isinstance(family, str):
        advice = " Decorate the function with @jaxglmm.family." if callable(family) else ""
        raise InputError(f"family must be a name or a family, not {family!r}.{advice}")
    links = BUILT_IN.get(_ALIASES.get(family, family))
    if links is None:
        raise InputError(f"There is no family {family!r}. {_choices(family, [*BUILT_IN, *_ALIASES])}")
    if link is None:
        return next(iter(links.values()))
    if callable(link) and family == "binomial":
        return binomial.binomial_with_link(link)
    if not isinstance(link, str) or link not in links:
        raise InputError(
            f"The {family} family has no link {link!r}. {_choices(str(link), links)} "
            "For another link, write the family with @jaxglmm.family."
        )
    return links[link]


def _choices(given: str, known: Iterable[str]) -> str:
    names = sorted(known)
    in_r = [name for name in names if name == _NAMES_IN_R.get(given)]
    nearest = in_r or difflib.get_close_matches(given.casefold(), names, n=1)
    return (f"Did you mean {nearest[0]!r}? " if nearest else "") + f"The choices are {', '.join(names)}."
