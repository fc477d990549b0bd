"""Reads a user's family as JAX traces it on one row, and refuses what cannot be traced or differentiated."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import PurePath
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxglmm.exceptions import InputError
from jaxglmm.families.arguments import OBSERVED
from jaxglmm.families.base import Family, Trace
from jaxglmm.tiers import jax_settings
from jaxglmm.tiers.internals import checking_indices

Shapes = tuple[tuple[str, tuple[int, ...]], ...]

# By the file of their reverse rule. Each derivative solves another ODE, so they would take minutes to fail.
_ADJOINTS = {"experimental/ode.py": "odeint", "equinox/_ad.py": "diffrax's default adjoint"}
_DIFFRAX_LOOP = "_loop/common.py"  # in equinox
_ADVICE = {
    jax.errors.TracerBoolConversionError: "branches in Python on a traced value. "
    "Use jnp.where(condition, a, b) in place of if, and jnp.maximum in place of max",
    jax.errors.TracerArrayConversionError: "gives a traced value to NumPy or SciPy. "
    "Use jax.numpy and jax.scipy, and index only JAX arrays",
    jax.errors.TracerIntegerConversionError: "uses a traced value as a Python integer. "
    "Index a JAX array with y.astype(int), and do not loop up to y",
    jax.errors.ConcretizationTypeError: "needs a plain number, as math and float() do, but is given a "
    "traced value. Use jax.numpy",
}


def traced(family: Family, y: np.ndarray, columns: Mapping[str, np.ndarray]) -> Family:
    """The family with the trace that its functions have now, for rows like these. Nothing is compiled.

    JAX keeps the first trace of a function, so without this a changed outer value would go unseen.
    """
    if family.is_builtin:
        return family
    shapes = {"y": np.shape(y)[1:]} | {name: np.shape(column)[1:] for name, column in columns.items()}
    shapes |= {parameter.name: parameter.shape for parameter in family.parameters}
    return replace(family, row_trace=_trace(family, tuple(sorted(shapes.items()))))


def has_changed(family: Family) -> bool:
    """Whether a value that its functions read from outside has changed since it was traced."""
    try:
        return family.row_trace is not None and _trace(family, family.row_trace.shapes) != family.row_trace
    except InputError:
        return True


def moment_of(family: Family, part: str, eta: Any, values: Mapping[str, Any]) -> jax.Array:
    """One row's "mean" or "variance", in the shape of its y. Without a mask, every entry is present."""
    shape = family.outcome_shape
    mask = {OBSERVED: np.ones(shape)} if family.has_mask else {}
    moment = jnp.asarray(getattr(family, part)(eta, **mask | dict(values)), dtype=float)
    if moment.shape != shape:
        needs = (
            f"a vector with a number for each of the {shape[0]} entries of y"
            if shape
            else "one number. For a vector outcome, use @jaxglmm.family(vector=True) and cbind(a, b, c) ~ x"
        )
        raise InputError(
            f"The {part} of the family {family.name!r} has the shape {moment.shape} for one row, but must be "
            f"{needs}."
        )
    return moment


def _trace(family: Family, shapes: Shapes) -> Trace:
    values = {name: jax.ShapeDtypeStruct(shape, np.float64) for name, shape in shapes}
    y, eta, digest = values.pop("y"), jax.ShapeDtypeStruct((), np.float64), hashlib.sha256()
    functions = enumerate((family.log_likelihood, *family.hand_coded))
    jaxprs = [_scalar_jaxpr(family, order, given, y, eta, values) for order, given in functions if given]
    for moment in filter(None, (family.mean, family.variance)):
        with suppress(Exception):  # a fit needs neither, and a prediction reports the error
            jaxprs.append(_jaxpr(moment, (eta,), values)[0])
    for part in _contents(jaxprs):
        digest.update(part)
    equations = [*_equations(jaxprs[0])]
    reverse_rules = [equation for equation in equations if equation.primitive.name == "custom_vjp_call"]
    has_loop = any(map(_is_bounded_loop, equations))
    solvers = (call for call in reverse_rules if _has_while_loop(call))
    for name in _ADJOINTS.keys() & map(_module_of, solvers) if not family.hand_coded else ():
        raise InputError(
            f"JAX cannot differentiate the family {family.name!r} as often as is needed: {_ADJOINTS[name]} "
            "has only a reverse mode. Use diffrax.diffeqsolve with adjoint=diffrax.ForwardMode(), or take "
            "fixed steps with jax.lax.scan."
        )
    return Trace(shapes, digest.hexdigest(), has_loop and not reverse_rules)


def _jaxpr(function: Callable[..., Any], leading: tuple, values: dict[str, Any]) -> tuple[Any, Any]:
    def read_afresh(first: tuple, named: dict[str, Any]) -> Any:  # no cache has seen this function
        return function(*first, **named)

    with jax_settings():
        return jax.make_jaxpr(read_afresh, return_shape=True)(leading, values)


def _scalar_jaxpr(
    family: Family, order: int, function: Callable[..., Any], y: Any, eta: Any, values: dict[str, Any]
) -> Any:
    subject = f"{f'Derivative {order} of the' if order else 'The'} family {family.name!r}"
    try:
        with checking_indices(family.vector):  # or y[2] would be y[1], if cbind() lacks a column
            jaxpr, result = _jaxpr(function, (y, eta), values)
    except Exception as error:
        first_line = str(error).partition("\n")[0]
        fallback = f"fails on one row, with {type(error).__name__}: {first_line.rstrip('.')}"
        advice = next((text for kind, text in _ADVICE.items() if isinstance(error, kind)), fallback)
        entries = f" Here y has {y.shape[0]} entries." if family.vector else ""
        raise InputError(f"{subject} {advice}.{entries}") from error
    if not isinstance(result, jax.ShapeDtypeStruct):
        kind = "nothing" if result is None else f"a {type(result).__name__}"
        raise InputError(f"{subject} returns {kind}. It must return one number for one row.")
    if result.shape:
        raise InputError(
            f"{subject} returns an array of shape {result.shape}. It must return one number for one row."
            + " Add up the entries' terms." * family.vector
        )
    if not order and result.dtype != np.float64:
        raise InputError(f"{subject} returns {result.dtype}. A log-likelihood must be float64.")
    return jaxpr


def _equations(jaxpr: Any) -> Iterator[Any]:
    """At any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.tree.leaves(equation.params):
            yield from _equations(inner) if hasattr(inner, "eqns") else ()


def _has_while_loop(call: Any) -> bool:
    inner = (each for each in call.params.values() if hasattr(each, "eqns"))
    return any(equation.primitive.name == "while" for jaxpr in inner for equation in _equations(jaxpr))


def _is_bounded_loop(equation: Any) -> bool:
    """A scan, or diffrax's steps. Another while_loop is left to reverse mode, which refuses it.

    It might never end at a candidate start, and the derivatives of its last iterate are not the solution's.
    """
    name = equation.primitive.name
    return name == "scan" or (name == "while" and _module_of(equation, "body_jaxpr") == _DIFFRAX_LOOP)


def _module_of(call: Any, part: str = "call_jaxpr") -> str:
    """The folder and file of the function that it calls. If JAX hides that, a refusal comes later."""
    try:
        source = call.params[part].jaxpr.debug_info.func_src_info
    except (AttributeError, KeyError):
        return ""
    return "/".join(PurePath(str(source).rpartition(":")[0]).parts[-2:])


def _contents(jaxprs: list[Any]) -> Iterator[bytes]:
    """All that could depend on an outer value, and no address, so that every process agrees."""
    for jaxpr in jaxprs:
        yield from (np.asarray(constant).tobytes() for constant in getattr(jaxpr, "consts", ()))
        for equation in jaxpr.eqns:
            settings = jax.tree.leaves(equation.params)
            numbers = [setting for setting in settings if isinstance(setting, int | float)]
            shapes = [getattr(result.aval, "shape", None) for result in equation.outvars]
            yield repr((equation.primitive.name, numbers, shapes)).encode()
            yield from (np.asarray(atom.val).tobytes() for atom in equation.invars if hasattr(atom, "val"))
            yield from _contents([setting for setting in settings if hasattr(setting, "eqns")])
