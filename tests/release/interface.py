"""The public interface as plain data, and what counts as breaking it."""

import inspect
from functools import cached_property

import jax

import jaxglmm as jg
from jaxglmm.covariance import registry
from jaxglmm.families.catalogue import BUILT_IN
from jaxglmm.marginal.methods import METHODS
from tests.release import saved

_OPTIONAL_KINDS = ("VAR_POSITIONAL", "VAR_KEYWORD")
_POSITIONAL_KINDS = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def owners(version):
    """Everything that has public members in this release."""
    fit = saved.load(saved.path_of(1, "parameter_formula"))
    with jax.enable_x64(True):
        functional = jg.functional.Functional(fit)
    modules = ("covariance", "families", "functional", "limits", "plot", "special", "sports", "value_added")
    return {
        "jaxglmm": jg,
        **{name: getattr(jg, name) for name in modules},
        "Response": jg.Response,
        "Model": jg.Model,
        "Errors": jg.Errors("ar1", "subject", "visit"),
        "Fit": fit,
        "Summary": fit.summary(),
        "Bootstrap": fit.bootstrap(2, seed=0),
        "Jackknife": fit.jackknife("g"),
        "Family": jg.families.lookup("poisson", None),
        "Functional": functional,
        "Estimate": jg.functional.Estimate,
        "Ranking": jg.sports.Ranking,
        "ValueAdded": jg.value_added.ValueAdded,
    } | (
        {"Pedigree": jg.covariance.pedigree({"id": ["c"], "sire": ["a"], "dam": ["b"]})}
        if version > 1
        else {}
    )


def choices():
    """What an argument takes by name: methods, structures, and families with all that they are given."""
    families = {
        f"family {name} ({link})": {
            "is_default_link": link == next(iter(links)),
            "parameters": [parameter.name for parameter in family.parameters],
            "required_columns": [name for name in family.columns if name not in family.optional_columns],
            "columns": sorted(family.columns),
        }
        for name, links in BUILT_IN.items()
        for link, family in links.items()
    }
    methods = {f"method {name}": {} for name in METHODS}
    return methods | {f"structure {name}": {} for name in registry._BY_NAME} | families


def describe(owner, name):
    """A member as JSON can hold it, or None if there is none."""
    if not hasattr(owner, name):
        declared = (inspect.get_annotations(base) for base in getattr(owner, "__mro__", ()))
        return {"kind": "attribute"} if any(name in fields for fields in declared) else None
    member = getattr(owner, name)
    if inspect.ismodule(member):
        return {"kind": "module"}
    if inspect.isclass(member) and issubclass(member, Exception):
        return {"kind": "exception", "bases": [base.__name__ for base in member.__mro__[1:]]}
    if inspect.isclass(member) and name in ("Fit", "Estimate", "Ranking", "ValueAdded"):
        return {"kind": "class"}  # not for constructing
    if isinstance(member, property | cached_property) or not callable(member):
        return {"kind": "attribute"}
    if name in ("sample", "win_draw_loss"):
        return {"kind": "callable", "arguments": []}  # their arguments are a family's parameters
    return {"kind": "callable", "arguments": arguments(member)}


def arguments(function):
    """Each argument's name, kind and default. The default is None where the argument is required."""
    return [
        [name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for name, each in inspect.signature(function).parameters.items()
        if name != "self"
    ]


def broken_calls(released, current):
    """The ways in which a call written for the `released` arguments may fail, or mean something else."""
    now = {name: (position, kind, default) for position, (name, kind, default) in enumerate(current)}
    faults = []
    for position, (name, kind, default) in enumerate(released):
        if kind in _OPTIONAL_KINDS:
            if all(kind != other for _, other, _ in current):
                faults.append(f"{name} is gone")
        elif name not in now:
            faults.append(f"{name} is gone")
        elif now[name][1] != kind:
            faults.append(f"{name} changed its kind")
        elif kind in _POSITIONAL_KINDS and now[name][0] != position:
            faults.append(f"{name} moved")
        elif default is not None and now[name][2] != default:
            faults.append(f"{name} changed its default")
    known = {name for name, _, _ in released}
    return faults + [
        f"{name} is new and required"
        for name, kind, default in current
        if name not in known and default is None and kind not in _OPTIONAL_KINDS
    ]
