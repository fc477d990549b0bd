"""What a response asks of a table, in plain values that can be saved."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from jaxglmm.families.base import category_predictor
from jaxglmm.formula.expressions import Call, Constant, Expression, Name, column, columns_of
from jaxglmm.formula.parser import parse_formula
from jaxglmm.formula.terms import Formula, Member, RandomTerm, Scope, Terms
from jaxglmm.tables.table import Table


@dataclass(frozen=True)
class Specification:
    formula: str | None  # None for a response from arrays
    matrix_names: tuple[str, ...]  # the columns of such a response's X
    offset: str | None
    columns: dict[str, str | float]  # the family's data and held parameters: a column's name, or a constant
    parameter_formulas: dict[str, str]
    ordinal: bool  # thresholds take the intercept's place
    scope: Scope
    categories: tuple[str, ...] = ()  # of a nominal response, after the first: the formula applies to each
    vector: bool = False  # cbind() lists the outcome's entries, not successes and failures

    @property
    def parsed(self) -> Formula:
        if self.formula is not None:
            return parse_formula(self.formula, self.scope)
        products = tuple((Name(name, matrix_column(j)),) for j, name in enumerate(self.matrix_names))
        return Formula(column("y"), Terms(False, products))

    @property
    def outcome(self) -> Expression:
        outcome = self.parsed.outcome
        assert outcome is not None
        return outcome if self.vector else self.entries[0]

    @property
    def entries(self) -> tuple[Expression, ...]:
        """What cbind() lists, or else the left side alone."""
        outcome = self.parsed.outcome
        assert outcome is not None
        return outcome.operands if is_cbind(outcome) and isinstance(outcome, Call) else (outcome,)

    @property
    def fixed(self) -> Terms:
        """An ordinal response's contrasts are built as if it had an intercept."""
        fixed = self.parsed.fixed
        return Terms(True, fixed.products) if self.ordinal else fixed

    @property
    def offsets(self) -> tuple[Expression, ...]:
        return self.parsed.offsets + (() if self.offset is None else (column(self.offset),))

    @property
    def family_data(self) -> dict[str, Expression]:
        data: dict[str, Expression] = {
            name: column(source) if isinstance(source, str) else Constant(name, source)
            for name, source in self.columns.items()
        }
        outcome = self.parsed.outcome
        if is_cbind(outcome) and isinstance(outcome, Call) and not self.vector:
            data["trials"] = Call(outcome.text, "+", outcome.operands)
        return data

    @property
    def parameter_terms(self) -> dict[str, Terms]:
        return {name: formula.fixed for name, formula in self.parameter_parsed.items()}

    @property
    def fixed_by_formula(self) -> dict[str, Terms]:
        """The fixed terms of "eta", and of each parameter that has a formula."""
        return {"eta": self.fixed} | self.parameter_terms

    @property
    def parameter_parsed(self) -> dict[str, Formula]:
        if self.categories:
            each = replace(self.parsed, offsets=self.offsets)
            return {category_predictor(code): each for code in range(2, len(self.categories) + 1)}
        return {name: parse_formula(text, self.scope) for name, text in self.parameter_formulas.items()}

    @property
    def predictors(self) -> list[str]:
        """The parameters with random terms; and all categories, whose effects are linked."""
        return [name for name, formula in self.parameter_parsed.items() if formula.random or self.categories]

    @property
    def random(self) -> list[tuple[str, RandomTerm]]:
        """Every formula's random terms, each with its predictor's name."""
        formulas = {"eta": self.parsed} | self.parameter_parsed
        return [(name, term) for name, formula in formulas.items() for term in formula.random]

    @property
    def members(self) -> list[Member]:
        return [member for _, term in self.random for member in term.members]

    @property
    def all_offsets(self) -> tuple[Expression, ...]:
        return sum((formula.offsets for formula in self.parameter_parsed.values()), self.offsets)

    def covariates(self, with_groups: bool) -> list[Expression]:
        """The variables of every model matrix, and the offsets."""
        random = self.random if with_groups else ()
        terms = [*self.fixed_by_formula.values(), *(term.effects for _, term in random)]
        return [*(variable for part in terms for variable in part.variables), *self.all_offsets]

    def incomplete_rows(self, table: Table, others: Iterable[Expression], with_groups: bool) -> np.ndarray:
        """Which rows lack a value of a predictor, or of one of the `others`."""
        missing = table.missing(dict.fromkeys(columns_of(*others, *self.covariates(with_groups))))
        for member in self.members if with_groups else ():
            missing |= table.missing(name for name in member.columns if name != member.optional)
            unweighted = table.missing(columns_of(member.weight))
            if member.optional is not None:
                unweighted &= ~table[member.optional].without_blanks().missing
            missing |= unweighted
        return missing


def is_cbind(outcome: Expression | None) -> bool:
    return isinstance(outcome, Call) and outcome.function == "cbind"


def matrix_column(position: int) -> str:
    """The name under which a column of an array X is kept."""
    return f"X[:, {position}]"
