"""The built-in families, by name and link, and the functions that wrap any family."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache
from typing import Any

from jaxglmm.exceptions import InputError
from jaxglmm.families import binomial, continuous, counts, dispersed_counts, ordinal, proportions, tweedie
from jaxglmm.families.base import Family
from jaxglmm.families.censoring import Censored
from jaxglmm.families.multinomial import multinomial
from jaxglmm.families.quantile import quantile
from jaxglmm.families.zeros import Hurdle, Truncated, ZeroInflated
from jaxglmm.messages import nearest


def zero_inflated(family: str | Family) -> Family:
    """The family with extra zeros, whose probability is the parameter `zero`."""
    return ZeroInflated.of(_scalar(family, "zero_inflated"))


def hurdle(family: str | Family) -> Family:
    """Zero with probability `zero`, and otherwise the family's outcome given that it is not zero."""
    return Hurdle.of(_scalar(family, "hurdle"))


def truncated(family: str | Family) -> Family:
    """The family's outcome given that it is not zero."""
    return Truncated(_scalar(family, "truncated")).family()


def censored(family: str | Family) -> Family:
    """The family with a column `censored`: 1 if the outcome is at least y, -1 if at most, else 0."""
    return Censored.of(_scalar(family, "censored"))


def _scalar(family: str | Family, wrapper: str) -> Family:
    if (found := lookup(family)).vector:
        raise InputError(
            f"{wrapper}() is for outcomes of one number, and the family {found.name!r} has vector=True. "
            "Write that part into its log-likelihood."
        )
    return found


def _collect() -> dict[str, dict[str, Family]]:
    modules = continuous, binomial, proportions, counts, dispersed_counts, tweedie, ordinal
    members = [member for module in modules for member in vars(module).values() if isinstance(member, Family)]
    found: dict[str, dict[str, Family]] = {}
    for member in (*members, *ordinal.SPACED, multinomial, quantile):
        member = replace(member, original=None, has_zeros=member.name in ("tweedie", "ordered_beta"))
        if member.name == "weibull":
            member = Censored.of(member, name="weibull", optional_columns=("censored",))
        found.setdefault(member.name, {})[member.link] = replace(member, original=member)
    wrapped = [censored(found["normal"]["identity"])]
    for wrap in (zero_inflated, truncated, hurdle):
        wrapped += [wrap(found[name]["log"]) for name in ("poisson", "negative_binomial")]
    return found | {member.name: {member.link: member} for member in wrapped}


def lookup(family: str | Family, link: str | Callable[..., Any] | None = None) -> Family:
    """The family of this name and link. A binomial's link may be a function from eta to a probability.

    A name may start with zero_inflated_, hurdle_, truncated_ or censored_.
    """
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
    for wrap in (zero_inflated, hurdle, truncated, censored):
        if family.startswith(f"{wrap.__name__}_") and (links is None or link not in (None, *links)):
            return _wrapped(wrap, lookup(family.removeprefix(f"{wrap.__name__}_"), link))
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


@cache
def _wrapped(wrap: Callable[[Family], Family], base: Family) -> Family:
    return wrap(base)


def _choices(given: str, known: Iterable[str]) -> str:
    names = sorted(known)
    close = _NAMES_IN_R[given] if _NAMES_IN_R.get(given) in names else nearest(given, names)
    return (f"Did you mean {close!r}? " if close else "") + f"The choices are {', '.join(names)}."


BUILT_IN = _collect()  # a name's first link is its default
_ALIASES = {"gaussian": "normal"}
_NAMES_IN_R = {
    "nbinom2": "negative_binomial",
    "nbinom1": "negative_binomial_1",
    "compois": "conway_maxwell_poisson",
    "genpois": "generalized_poisson",
    "ordbeta": "ordered_beta",
}
