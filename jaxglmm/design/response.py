"""A response as the user describes it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from jaxglmm import families
from jaxglmm.covariance import registry
from jaxglmm.covariance.base import Structure
from jaxglmm.covariance.spatial import Spatial
from jaxglmm.design.raw_arrays import SparseGroups, read_arrays
from jaxglmm.design.specification import Specification, is_cbind
from jaxglmm.design.vectors import missing_entries
from jaxglmm.exceptions import DataWarning, InputError, warn
from jaxglmm.families.arguments import OBSERVED
from jaxglmm.families.base import Family
from jaxglmm.formula.expressions import Call, Expression, column, columns_of, error_at
from jaxglmm.formula.parser import parse_formula, parse_outcome, read_scope
from jaxglmm.formula.terms import Scope
from jaxglmm.messages import show_some, suggestion
from jaxglmm.tables.headers import misreading
from jaxglmm.tables.table import Table


@dataclass(frozen=True)
class Errors:
    """Errors of a normal response that are correlated within a subject: the R matrix.

    `structure` is a covariance structure or its name, and the rest are column names. Without a
    `subject`, all rows are one. Compound symmetry alone needs no `visit`, and a structure of distances
    takes a list of the coordinates' columns. Each value of `by`, such as a trial's arm, gets its own matrix.
    """

    structure: str | Structure
    subject: str | None
    visit: str | Sequence[str] | None = None
    by: str | None = None

    def __post_init__(self) -> None:
        structure = registry.lookup(self.structure)
        if isinstance(structure, Spatial) and isinstance(self.visit, list | tuple):
            object.__setattr__(self, "visit", tuple(self.visit) or None)
        else:
            _check_column_name("visit", self.visit)
        _check_column_name("subject", self.subject)
        _check_column_name("by", self.by)
        for name in self.coordinates:
            _check_column_name("visit", name)
        if self.visit is None and (structure.needs_positions or not structure.is_homogeneous):
            raise InputError(
                f"Errors with the structure {structure.name!r} need visit=, the column of visits."
            )

    @property
    def coordinates(self) -> tuple[str, ...]:
        return (self.visit,) if isinstance(self.visit, str) else tuple(self.visit or ())


@dataclass(frozen=True)
class ResponseInputs:
    """All that a Response holds."""

    specification: Specification
    family: Family  # less the parameters that are held
    table: Table
    weights: str | None  # the column of frequencies
    errors: Errors | None
    sparse_groups: SparseGroups  # the Z of a response from arrays
    sets_sigma: bool = False  # whether params= holds sigma or gives it a formula
    transforms: Mapping[str, Any] | None = None  # states that were learnt from more rows than these

    def incomplete_rows(self) -> np.ndarray:
        """The rows that lack a value in a column that is used. With a mask, one entry is outcome enough."""
        outcome, *data = self._outcome_and_its_data()
        lacks_outcome = (
            missing_entries(self.specification, self.table).all(1)
            if self.family.has_mask
            else self.table.missing(columns_of(outcome))
        )
        return lacks_outcome | self.specification.incomplete_rows(self.table, data, with_groups=True)

    def columns_used(self) -> set[str]:
        covariates = self.specification.covariates(with_groups=True)
        return self.columns_besides_covariates() | set(columns_of(*covariates))

    def columns_besides_covariates(self) -> set[str]:
        members = self.specification.members
        sources = [*self._outcome_and_its_data(), *(member.weight for member in members)]
        return {*columns_of(*sources), *(name for member in members for name in member.columns)}

    def _outcome_and_its_data(self) -> list[Expression]:
        of_errors = (self.errors.subject, self.errors.by, *self.errors.coordinates) if self.errors else ()
        named = [column(name) for name in (self.weights, *of_errors) if name is not None]
        return [self.specification.outcome, *self.specification.family_data.values(), *named]


class Response:
    """One response of a model: a formula, its table and its family.

    `trials`, `offset` and `weights` (frequencies) are column names. `columns` binds the family's
    other data to column names or constants. `params` gives a family's parameter a formula of its
    own, such as "~ stratum + (1 | site)", or holds it at a number. `errors` correlates a normal
    response's errors. The table is captured now, so later changes to it do not reach the model.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        family: str | Family = "normal",
        link: Any = None,
        trials: str | int | None = None,
        offset: str | None = None,
        weights: str | None = None,
        columns: Mapping[str, str | float] | None = None,
        params: Mapping[str, str | float] | None = None,
        errors: Errors | None = None,
    ) -> None:
        outcome, table = parse_outcome(formula), Table(data)
        texts = [formula, *(value for value in _mapping("params", params).values() if isinstance(value, str))]
        scope = read_scope(texts, outcome, table.names, table.index.names)
        parsed = parse_formula(formula, scope)
        if parsed.outcome is None or not list(columns_of(parsed.outcome)):
            raise error_at(formula, 0, "The left side of the formula must name the response's column.")
        _check_column_name("offset", offset)
        _check_column_name("weights", weights)
        if offset is not None and "(" in offset and offset not in table:
            raise InputError(
                f"offset= takes the name of a column. Add offset({offset}) to the formula instead."
            )
        if offset is not None and offset in columns_of(*parsed.offsets):
            raise InputError(f"{offset!r} is an offset both in the formula and as an argument. Give it once.")
        if not isinstance(errors, Errors | None):
            raise InputError("errors= takes Errors(structure, subject=..., visit=...).")
        chosen = families.lookup(family, link)
        _check_left_side(formula, parsed.outcome, chosen)
        bound = _bind_columns(chosen, columns, trials, table, is_cbind(parsed.outcome) and not chosen.vector)
        estimated, held, formulas = _read_params(chosen, params, errors, scope)
        specification = Specification(
            formula,
            (),
            offset,
            bound | held,
            formulas,
            chosen.outcome == "ordinal",
            scope,
            vector=chosen.vector,
        )
        sets_sigma = "sigma" in (params or {})
        self._keep(ResponseInputs(specification, estimated, table, weights, errors, {}, sets_sigma))

    @classmethod
    def from_arrays(
        cls,
        y: Any,
        X: Any,
        Z: Any,
        *,
        family: str | Family = "normal",
        link: Any = None,
        trials: Any = None,
        offset: Any = None,
        weights: Any = None,
        columns: Mapping[str, Any] | None = None,
    ) -> "Response":
        """A response with eta = X beta + Z b + offset, and no formula. No intercept is added.

        Z is a sparse or dense matrix with a column for each level (one group, named "effects"),
        or {group: matrix}, or {group: {dimension: matrix}}. Responses share the groups and
        dimensions that have the same name. The other arguments are arrays or numbers.
        """
        data = dict(_mapping("columns", columns))
        given = {"y": y, "X": X, "Z": Z, "trials": trials, "offset": offset, "weights": weights}
        if y is None or data.keys() & {name for name, value in given.items() if value is not None}:
            raise InputError("from_arrays needs y, and columns= must not repeat another argument.")
        if (chosen := families.lookup(family, link)).vector:
            raise InputError(
                f"The family {chosen.name!r} has vector=True, so it needs a formula such as "
                "'cbind(a, b, c) ~ x', not from_arrays."
            )
        table, names, sparse_groups = read_arrays(given | data)
        sources = {name: value if isinstance(value, Real) else name for name, value in data.items()}
        trials = trials if isinstance(trials, Real | None) else "trials"
        bound = _bind_columns(chosen, sources, trials, table, has_cbind=False)
        specification = Specification(
            None, names, None if offset is None else "offset", bound, {}, chosen.outcome == "ordinal", Scope()
        )
        frequencies = None if weights is None else "weights"
        self = cls.__new__(cls)
        self._keep(ResponseInputs(specification, chosen, table, frequencies, None, sparse_groups))
        return self

    def __repr__(self) -> str:
        inputs = self._inputs
        source = "from arrays" if inputs.specification.formula is None else repr(inputs.specification.formula)
        return f"Response({source}, {len(inputs.table)} rows, family={inputs.family.name!r})"

    def _keep(self, inputs: ResponseInputs) -> None:
        inputs.incomplete_rows()  # reads every column that is used, so that a wrong name is reported at once
        _warn_of_dotted_columns(inputs)
        _warn_of_unused_family_columns(inputs)
        self._inputs = inputs


def inputs_of(response: Response) -> ResponseInputs:
    """How the rest of the package reads a Response, which has no public attributes."""
    return response._inputs


def _warn_of_dotted_columns(inputs: ResponseInputs) -> None:
    """As in R, "." takes in groupings, weights and the like too, which is seldom meant."""
    specification = inputs.specification
    if not (dotted := specification.scope.dot_columns):
        return
    other_roles = inputs.columns_besides_covariates() | set(columns_of(*specification.all_offsets))
    fixed = specification.fixed.products
    if twice := [name for name in dotted if name in other_roles and (column(name),) in fixed]:
        warn(
            f"The formula's '.' makes fixed effects of {show_some(twice)}, which the model also uses in "
            f"another way. Write '. - {twice[0]}' to leave a column out, or list the terms.",
            DataWarning,
        )


def _warn_of_unused_family_columns(inputs: ResponseInputs) -> None:
    """A required column is found by its name, so it is easy to think that an optional one is too."""
    specification, family = inputs.specification, inputs.family
    unbound = {
        name.casefold(): name for name in family.optional_columns if name not in specification.family_data
    }
    for name in inputs.table.names:
        if name.casefold() in unbound and name not in inputs.columns_used():
            warn(
                f"The table has a column {name!r}, but the {family.name} family does not use it unasked. "
                f"Pass columns={{{unbound[name.casefold()]!r}: {name!r}}}, or drop the column.",
                DataWarning,
            )


def _check_left_side(formula: str, outcome: Expression, family: Family) -> None:
    entries = outcome.operands if is_cbind(outcome) and isinstance(outcome, Call) else ()
    if family.vector and not entries:
        problem = f"The family {family.name!r} has vector=True. List its columns, as in cbind(a, b, c) ~ x."
    elif family.vector and (len(set(entries)) < len(entries) or not all([*columns_of(e)] for e in entries)):
        problem = "Each entry of a vector outcome must name a column, and no entry may be repeated."
    elif not family.vector and len(entries) > 2:
        problem = (
            f"cbind() has {len(entries)} columns, but the {family.name} family takes one number for a row. "
            "For a vector outcome, write a family with @jaxglmm.family(vector=True). A binomial takes "
            "cbind(successes, failures)."
        )
    else:
        return
    raise error_at(formula, 0, problem)


def _check_column_name(argument: str, value: Any) -> None:
    if not isinstance(value, str | None):
        raise InputError(
            f"{argument}= takes the name of a column, not {type(value).__name__}. Add it to the table."
        )


def _mapping(argument: str, value: Any) -> Mapping[str, Any]:
    if not isinstance(value, Mapping | None):
        raise InputError(f"{argument}= takes a dict, not {type(value).__name__}.")
    return value or {}


def _bind_columns(
    family: Family, columns: Any, trials: Any, table: Table, has_cbind: bool
) -> dict[str, str | float]:
    bound = dict(_mapping("columns", columns))
    if (trials is not None) + ("trials" in bound) + has_cbind > 1:
        raise InputError("The trials are given twice. Use one of trials=, columns= and cbind().")
    if trials is not None:
        bound["trials"] = trials
    if (has_cbind or "trials" in bound) and "trials" not in family.columns:
        raise InputError(
            f"The {family.name} family takes no trials. Did you mean family='binomial'?"
            + " For a vector outcome, write a family with @jaxglmm.family(vector=True)." * has_cbind
        )
    if family.has_mask and OBSERVED in bound:
        raise InputError(
            f"columns= cannot give {OBSERVED!r}: it marks the outcome's entries that are not NaN."
        )
    for name, source in bound.items():
        if name not in family.columns:
            raise InputError(
                f"The {family.name} family takes no column {name!r}. {suggestion(name, family.columns)}"
            )
        if isinstance(source, Real | np.bool_):
            bound[name] = float(source)
        else:
            _check_column_name(name, False if source is None else source)
    from_outcome = "trials" if has_cbind else OBSERVED if family.has_mask else None
    for name in family.columns:
        if name not in (*bound, *family.optional_columns, from_outcome):
            if name not in table:
                raise InputError(
                    f"The {family.name} family needs the data {name!r}. "
                    + (misreading(table.names) or f"Pass columns={{{name!r}: ...}}.")
                )
            bound[name] = name
    return bound


def _read_params(
    family: Family, params: Any, errors: Errors | None, scope: Scope
) -> tuple[Family, dict[str, float], dict[str, str]]:
    """The family, the parameters that are held, and those with a formula."""
    parameters = {parameter.name: parameter for parameter in family.parameters}
    held, formulas = {}, {}
    defaults = {name: each.default for name, each in parameters.items() if each.default is not None}
    for name, value in (defaults | dict(_mapping("params", params))).items():
        if name not in parameters:
            raise InputError(
                f"The {family.name} family has no parameter {name!r}. {suggestion(name, parameters)}"
                + f" For extra zeros, use the family {f'zero_inflated_{family.name}'!r}." * (name == "zero")
            )
        kind = parameters[name].kind
        if parameters[name].shape or kind == "ordered":
            raise InputError(f"{name!r} is a vector. Only a scalar parameter can be held or have a formula.")
        if isinstance(value, str):
            parsed = parse_formula(value, scope)
            if parsed.outcome:
                raise error_at(value, 0, f"The formula of {name!r} has no left side: write it as in '~ x'.")
            if not (parsed.fixed.intercept or parsed.fixed.products or parsed.random or parsed.offsets):
                raise error_at(value, 0, f"The formula of {name!r} has no terms. To hold it, give a number.")
            formulas[name] = value
            continue
        low, high = parameters[name].bounds
        if not isinstance(value, Real) or not low < float(value) < high:
            raise InputError(
                f"params[{name!r}] takes a formula, or a number above {low:g} and below {high:g}, "
                f"not {value!r}."
            )
        held[name] = float(value)
    if errors is not None:
        if not (family.gaussian and family.name == "normal"):
            raise InputError(
                f"errors= is for the normal family, not {family.name}. Use a random term instead."
            )
        if any(parse_formula(text, scope).random for text in formulas.values()):
            raise InputError("With errors=, the formula of 'sigma' takes fixed terms and offsets only.")
        held = held if held or formulas else {"sigma": 1.0}
    formulas = {name: formulas[name] for name in parameters if name in formulas}  # the predictors' order
    return family.holding(tuple(held)) if held else family, held, formulas
