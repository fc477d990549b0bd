"""One design from the parts of a table that several processes hold.

They pool a pilot table: a sample, and a few rows of every level and cell. Each builds the same model on it,
and then reads its own rows as new data. So all agree on levels, codings and columns.
"""

from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxglmm.design.arrays import Design, ResponseArrays, Totals
from jaxglmm.design.build import build_design, require_responses, rows_to_fit
from jaxglmm.design.encoder import Encoder, Recipe
from jaxglmm.design.factors import combinations, ranks_within
from jaxglmm.design.model_matrices import model_matrix
from jaxglmm.design.outcomes import check_support, read_outcome_as
from jaxglmm.design.reference import Reference, observed_cells, reference_of
from jaxglmm.design.response import Response, inputs_of
from jaxglmm.design.variables import Memory, Variables
from jaxglmm.design.vectors import read_entries, read_vectors
from jaxglmm.exceptions import InputError
from jaxglmm.formula.expressions import Call, Expression
from jaxglmm.runtime.processes import gather
from jaxglmm.tables.columns import Column
from jaxglmm.tables.table import Table

_SAMPLE = 100_000  # rows, in all
_IN_A_CELL = 20  # rows that each process adds to the pilot, for each cell of a term
_MOST_TO_LEARN_FROM = 10_000_000  # values of a covariate, for a transform's centre or knots


class Built(NamedTuple):
    part: Design  # this process's rows, with the levels of all
    pilot: Design  # the same in every process
    encoder: Encoder

    @staticmethod
    def whole(design: Design, encoder: Encoder) -> "Built":
        """Where one process has all rows."""
        return Built(design, design, encoder)


class _Part:
    """One response's rows in this process."""

    def __init__(self, name: str, response: Response) -> None:
        self.response, self.inputs = response, inputs_of(response)
        if self.inputs.specification.formula is None:
            raise InputError(
                f"The response {name!r} is from arrays, so processes cannot match its levels. Use a formula."
            )
        self.table, self.weights = rows_to_fit(self.inputs, may_be_empty=True)
        counts = gather((len(self.table), self.weights.sum(), len(self.inputs.table) - len(self.table)))
        self.totals = Totals(*map(sum, zip(*counts, strict=True)))
        if not self.totals.n_rows:
            raise InputError(f"No process has a complete row of {name!r}.")
        self.variables = Variables(self.table, Memory())
        for expression in (self.inputs.specification.outcome, *self.inputs.specification.covariates(True)):
            self._learn(expression)
        self.chosen = np.unique(np.concatenate([np.zeros(0, dtype=int), *self._pilot_rows()]))

    def pilot(self) -> Response:
        """The response on all processes' chosen rows."""
        names = sorted(self.inputs.columns_used())
        pieces = gather({name: self.table[name].take(self.chosen) for name in names if len(self.chosen)})
        pieces = [piece for piece in pieces if piece]
        for name in names:
            if len({piece[name].is_numeric for piece in pieces}) > 1:
                raise InputError(f"The column {name!r} holds numbers in some processes and labels in others.")
        frames = [pd.DataFrame({name: _series(column) for name, column in piece.items()}) for piece in pieces]
        table = Table(pd.concat(frames, ignore_index=True))
        pilot = copy(self.response)
        pilot._inputs = replace(self.inputs, table=table, transforms=self.variables.memory.transforms)
        return pilot

    def add_rows_that_break(self, reference: Reference, memory: Memory) -> bool:
        """Adds rows that show a column to be aliased only in the pilot. True if any process found some."""
        specification, before = self.inputs.specification, len(self.chosen)
        for key, aliases in reference.aliases.items():
            full = model_matrix(specification.fixed_by_formula[key], Variables(self.table, memory)).values
            for alias in aliases.T:
                breaks = np.abs(full @ alias) > 1e-5 * (np.abs(full) @ np.abs(alias)).max(initial=0.0)
                self.chosen = np.union1d(self.chosen, np.flatnonzero(breaks)[:_IN_A_CELL])
        return any(gather(len(self.chosen) > before))

    def arrays(self, pilot: ResponseArrays, encoder: Encoder) -> ResponseArrays:
        predictors = encoder.locate(pilot.name, self.table)[0]
        specification, outcome = self.inputs.specification, self.inputs.specification.outcome
        variables = Variables(self.table, encoder.recipes[pilot.name].memory)
        if specification.vector:
            y, columns = read_vectors(specification, variables, pilot.family, predictors.columns)
            predictors = replace(predictors, columns=columns)
        else:
            y = read_outcome_as(outcome, variables, pilot.outcome_labels)
        if len(y):
            check_support(outcome, y, predictors.columns, pilot.family, variables)
        return replace(pilot, y=y, weights=self.weights, predictors=predictors)

    def of_all_rows(self, reference: Reference, recipe: Recipe) -> Reference:
        """The pilot's reference, with the means and cells of all processes' rows."""
        covariates = [name for name in reference.ranges if len(reference.values[name]) == 1]
        names = [*covariates, *reference.means]
        sums = gather([self.weights @ np.nan_to_num(self.table[name].numbers()) for name in names])
        means = dict(zip(names, (np.sum(sums, axis=0) / self.totals.weight).tolist(), strict=True))
        cells = gather(observed_cells(self.table, recipe, reference.values).to_numpy())
        return reference._replace(
            values=reference.values | {name: pd.Index([means[name]]) for name in covariates},
            means={name: means[name] for name in reference.means},
            cells=pd.DataFrame(np.vstack(cells), columns=reference.cells.columns).drop_duplicates(),
        )

    def _learn(self, expression: Expression) -> None:
        """Each transform's state, from all rows, innermost first."""
        if not isinstance(expression, Call):
            return
        for operand in expression.operands:
            self._learn(operand)
        states = self.variables.memory.transforms
        if (transform := expression.transform) and expression.text not in states:
            x = self.variables.numbers(expression.operands[0])
            stride = -(-self.totals.n_rows // _MOST_TO_LEARN_FROM)
            pieces = gather((x[::stride], self.weights[::stride]))
            values, weights = map(np.concatenate, zip(*pieces, strict=True))
            Variables(self.table, self.variables.memory, weights).learn(expression, transform, values)

    def _pilot_rows(self) -> Iterator[np.ndarray]:
        if not len(self.table):
            return
        specification = self.inputs.specification
        levels = [
            combinations([self.table[name].coded().values + 1 for name in member.columns])
            for member in specification.members
        ]
        yield from (examples for _, examples in levels)
        # Whole levels of the finest grouping, so that the sample shows their variance.
        finest = max(levels, key=lambda pair: len(pair[1]))[0] if levels else np.arange(len(self.table))
        yield np.flatnonzero(finest % -(-self.totals.n_rows // _SAMPLE) == 0)
        kinds = self._kinds_of_outcome()
        formulas = [*specification.fixed_by_formula.values()]
        formulas += [term.effects for _, term in specification.random]
        for product in [(), *(product for terms in formulas for product in terms.products)]:
            cells = combinations([kinds, *map(self._cells, product)])[0]
            yield np.flatnonzero(ranks_within(cells) < _IN_A_CELL)

    def _kinds_of_outcome(self) -> np.ndarray:
        if self.inputs.specification.vector:
            return _extremes(np.nansum(read_entries(self.inputs.specification, self.variables), axis=1))
        outcome = self.variables.column(self.inputs.specification.outcome)
        has_labels = self.inputs.family.has_categories or not outcome.is_numeric
        return outcome.coded().values if has_labels else _extremes(outcome.numbers())

    def _cells(self, variable: Expression) -> np.ndarray:
        value = self.variables.evaluate(variable)
        if isinstance(value, dict):
            return np.argmax([np.abs(part) for part in value.values()], axis=0)
        return _extremes(value.numbers()) if value.is_numeric else value.coded().values


def build_across_processes(responses: Mapping[str, Response], *options: Any) -> Built:
    """With the `options` of `build_design`. Use it inside `processes.together`."""
    require_responses(responses)
    inputs = {name: inputs_of(response) for name, response in responses.items()}
    models = gather([(name, given.specification, given.family.name) for name, given in inputs.items()])
    if any(model != models[0] for model in models):
        raise InputError(
            "The processes were given different models. Each needs the same formulas, families and options."
        )
    parts, is_incomplete = {name: _Part(name, response) for name, response in responses.items()}, True
    while is_incomplete:
        pilot, encoder = build_design({name: part.pilot() for name, part in parts.items()}, *options)
        references = {arrays.name: reference_of(encoder, arrays, "Parts") for arrays in pilot.responses}
        grown = [
            part.add_rows_that_break(references[name], encoder.recipes[name].memory)
            for name, part in parts.items()
        ]
        is_incomplete = any(grown)
    pilots = tuple(
        replace(arrays, whole=parts[arrays.name].totals, n_dropped=parts[arrays.name].totals.n_dropped)
        for arrays in pilot.responses
    )
    local = tuple(parts[arrays.name].arrays(arrays, encoder) for arrays in pilots)
    references = {
        name: part.of_all_rows(references[name], encoder.recipes[name]) for name, part in parts.items()
    }
    tables = {name: part.table for name, part in parts.items()}
    encoder = replace(encoder, tables=tables, references=references)
    return Built(replace(pilot, responses=local), replace(pilot, responses=pilots), encoder)


def _extremes(x: np.ndarray) -> np.ndarray:
    """Codes that tell zeros, the least and the greatest from the rest."""
    return (x == 0) + 2 * (x == x.min()) + 4 * (x == x.max())


def _series(column: Column) -> pd.Series:
    if column.labels is None:
        return pd.Series(column.values).mask(column.missing)
    values = column.labels.array.take(column.values, allow_fill=True)
    return pd.Series(
        pd.Categorical(values, column.categories, column.ordered) if column.has_declared_order else values
    )
