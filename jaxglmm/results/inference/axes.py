"""What a reference grid does with each column: spread it over its levels, or hold it at one value."""

from collections.abc import Collection, Iterable
from itertools import chain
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
    written = {"eta": [*specification.fixed.variables, *specification.offsets]}
    for name, formula in specification.parameter_parsed.items():
        written[name] = [*formula.fixed.variables, *formula.offsets]
    fixed = [variables for name, variables in written.items() if name in formulas]
    terms = [term for name, term in specification.random if with_groups and name in formulas]
    others = [*data, *(variable for term in terms for variable in term.effects.variables)]
    used = dict.fromkeys([*chain(*fixed), *others])

    def numbers(variables: Iterable[Expression]) -> set[str]:
        return set(columns_of(*(variable for variable in variables if variable.text not in levels)))

    def factors(variables: Iterable[Expression]) -> set[str]:
        return set(columns_of(*filter(_only_relabels, (v for v in variables if v.text in levels))))

    # A comparison, as x > 3, is a factor, unless x is also a covariate: it then marks a break in x's curve.
    as_terms = Terms(False, tuple((variable,) for variable in used if isinstance(variable, Call)))
    flags = booleans(as_terms, reference.one_row(as_terms, recipe.memory))
    curves = numbers(variable for variable in used if variable not in flags)
    levels |= {flag.text: pd.Index([False, True]) for flag in flags if curves.isdisjoint(columns_of(flag))}

    held = (numbers(used) - factors(used)).union(*(numbers(part) - factors(part) for part in fixed))
    held = (held & reference.means.keys()) - set(named)
    spread = (numbers(used) | factors(used) | set(named)) - held
    made = [factor for factor in used if factor.text in levels and spread.isdisjoint(columns_of(factor))]
    needed = dict.fromkeys(columns_of(*(variable for variable in used if variable not in made)))
    values = {
        name: pd.Index([reference.means[name]]) if name in held else reference.values[name] for name in needed
    }
    values |= {levels_column(factor): levels[factor.text] for factor in made}
    idle = {name: reference.values[name][:1] for name in columns_of(*everything)}
    unused = [factor for factor in everything if factor not in used and factor.text in levels]
    idle |= {levels_column(factor): levels[factor.text][:1] for factor in unused}
    numeric = reference.ranges.keys() | (numbers(used) & reference.means.keys())
    covariates = [name for name in reference.values if name in numeric]
    names = {levels_column(factor): factor.text for factor in made}
    offsets = specification.all_offsets
    in_terms = set(columns_of(*(variable for variable in chain(*fixed) if variable not in offsets)))
    only_numbers = reference.means.keys() - factors(used)
    return GridAxes(values, idle, names, covariates, in_terms - held - only_numbers | names.keys())


def _only_relabels(factor: Expression) -> bool:
    """Whether it has a level for each value of one column."""
    if isinstance(factor, Call):
        return factor.function in ("C", "relevel", "I") and _only_relabels(factor.operands[0])
    return isinstance(factor, Name)
