"""What a reference grid does with each column: spread it over its levels, or hold it at one value."""

from collections.abc import Collection, Iterable
from typing import NamedTuple

import pandas as pd

from jaxglmm.design.encoder import Recipe
from jaxglmm.design.reference import Reference, booleans
from jaxglmm.design.variables import levels_column
from jaxglmm.formula.expressions import Call, Expression, Name, columns_of
from jaxglmm.formula.terms import Terms


class GridAxes(NamedTuple):
    """A factor that a formula makes has an axis of its own, as it would if it were a column of the table."""

    values: dict[str, pd.Index]  # by column, or by `levels_column`
    idle: dict[str, pd.Index]  # one value for whatever else the model's rows need
    names: dict[str, str]  # each such factor as the formula writes it
    covariates: list[str]  # the columns that enter as numbers
    factors: set[str]  # the axes that are factors of the fixed terms


def axes_of(
    recipe: Recipe,
    reference: Reference,
    formulas: Collection[str],
    data: Iterable[Expression],
    with_groups: bool,
    named: Collection[str],
) -> GridAxes:
    """For the values of these `formulas` and `data`. The `named` columns are ones that the caller sets."""
    specification, levels = recipe.specification, dict(recipe.memory.levels)
    everything = specification.covariates(with_groups)
    written = {"eta": [*specification.fixed.variables, *specification.offsets]} | {
        name: [*own.fixed.variables, *own.offsets] for name, own in specification.parameter_parsed.items()
    }
    fixed = [own for name, own in written.items() if name in formulas]
    terms = [term for name, term in specification.random if with_groups and name in formulas]
    others = [*data, *(own for term in terms for own in term.effects.variables)]
    used = dict.fromkeys([*(variable for own in fixed for variable in own), *others])

    # A comparison is a factor, unless its column is also a number. It then marks a break in that curve.
    as_terms = Terms(False, tuple((own,) for own in used if isinstance(own, Call)))
    flags = booleans(as_terms, reference.one_row(as_terms, recipe.memory))
    curves = set(columns_of(*(own for own in used if own.text not in levels and own not in flags)))
    levels |= {own.text: pd.Index([False, True]) for own in flags if curves.isdisjoint(columns_of(own))}

    def numbers(variables: Iterable[Expression]) -> set[str]:
        return set(columns_of(*(own for own in variables if own.text not in levels)))

    def factors(variables: Iterable[Expression]) -> set[str]:
        return set(columns_of(*(own for own in variables if own.text in levels and _only_relabels(own))))

    held = (numbers(used) - factors(used)).union(*(numbers(own) - factors(own) for own in fixed))
    held = (held & reference.means.keys()) - set(named)
    spread = (numbers(used) | factors(used) | set(named)) - held
    made = [own for own in used if own.text in levels and spread.isdisjoint(columns_of(own))]
    needed = dict.fromkeys(columns_of(*(own for own in used if own not in made)))
    values = {
        name: pd.Index([reference.means[name]]) if name in held else reference.values[name] for name in needed
    }
    values |= {levels_column(own): levels[own.text] for own in made}
    idle = {name: reference.values[name][:1] for name in columns_of(*everything)}
    idle |= {
        levels_column(own): levels[own.text][:1]
        for own in everything
        if own not in used and own.text in levels
    }
    covariates = [
        name
        for name in reference.values
        if name in reference.ranges or name in numbers(used) & reference.means.keys()
    ]
    names = {levels_column(own): own.text for own in made}
    in_terms = set(
        columns_of(*(own for part in fixed for own in part if own not in specification.all_offsets))
    )
    only_numbers = reference.means.keys() - factors(used)
    return GridAxes(values, idle, names, covariates, in_terms - held - only_numbers | names.keys())


def _only_relabels(factor: Expression) -> bool:
    """Whether it has a level for each value of one column."""
    if isinstance(factor, Call):
        return factor.function in ("C", "relevel", "I") and _only_relabels(factor.operands[0])
    return isinstance(factor, Name)
