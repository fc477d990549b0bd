"""Random terms on a table's rows: their names, their members, and their part of Z."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxglmm.design.arrays import ABSENT, Membership
from jaxglmm.design.matrix import DenseMatrix
from jaxglmm.design.model_matrices import INTERCEPT, model_matrix, term_name
from jaxglmm.design.raw_arrays import empty_membership
from jaxglmm.design.specification import Specification
from jaxglmm.design.variables import Variables
from jaxglmm.exceptions import InputError
from jaxglmm.formula.terms import ONE, RandomTerm
from jaxglmm.tables.columns import Column

Role = tuple[str, ...]  # the columns that hold a member's label


@dataclass(frozen=True)
class Placement:
    """Where a random term's columns lie among the dimensions of its group."""

    group: str
    dimensions: tuple[int, ...]


@dataclass(frozen=True)
class TermRows:
    """A random term of one response, evaluated."""

    response: str
    term: RandomTerm
    variables: Variables
    effects: DenseMatrix
    predictor: int = 0  # 0 for eta
    label: str = ""  # of that predictor: a parameter's name, or a category

    @property
    def formula(self) -> tuple[str, str]:
        """Identifies the formula that holds the term."""
        return self.response, self.label


def evaluate_terms(response: str, specification: Specification, variables: Variables) -> list[TermRows]:
    names = ["eta", *specification.predictors]
    labels = specification.categories or ["", *names[1:]]
    return [
        TermRows(response, term, variables, model_matrix(term.effects, variables), place, labels[place])
        for name, term in specification.random
        for place in [names.index(name)]
    ]


def roles_of(terms: Sequence[TermRows]) -> dict[Role, list[Column]]:
    """The members of one response's terms in one group. Members read from the same columns share a role."""
    table = terms[0].variables.table
    return {
        member.columns: [
            table[name].without_blanks() if name == member.optional else table[name]
            for name in member.columns
        ]
        for rows in terms
        for member in rows.term.members
    }


def membership(
    terms: Sequence[TermRows], placements: Sequence[Placement], codes: Mapping[Role, np.ndarray], size: int
) -> Membership:
    """One response's part of Z for a group with `size` dimensions."""
    variables = terms[0].variables
    result = empty_membership(placements[0].group, len(variables.table), len(codes), size)
    roles = {role: position for position, role in enumerate(codes)}
    for role, position in roles.items():
        result.levels[:, position] = codes[role]
    for rows, placement in zip(terms, placements, strict=True):
        for member in rows.term.members:
            weight = present = codes[member.columns] != ABSENT
            if member.weight != ONE:
                weight = np.where(present, variables.column(member.weight).numbers(), 0.0)
                variables.table.require(np.isfinite(weight), weight, f"{member.weight.text!r} must be finite")
            for dimension, effect in zip(placement.dimensions, rows.effects.values.T, strict=True):
                result.values[:, roles[member.columns], dimension] += weight * effect
    if not any(rows.predictor for rows in terms):
        return result
    targets = np.zeros(size, dtype=np.int32)
    for rows, placement in zip(terms, placements, strict=True):
        targets[list(placement.dimensions)] = rows.predictor
    return replace(result, targets=targets)


def group_names(terms: Sequence[TermRows], nominal: Collection[str] = ()) -> list[str]:
    """The group of each term. No name depends on the order of the terms or of the responses.

    In the `nominal` responses, a term has one group for all categories.
    """
    written = [replace(rows, label="") if rows.response in nominal else rows for rows in terms]
    written = [rows for rows in written if not (rows.response in nominal and rows.predictor)]
    names = {(rows.formula, rows.term): name for rows, name in zip(written, _names(written), strict=True)}
    return [
        names[(rows.response, "") if rows.response in nominal else rows.formula, rows.term] for rows in terms
    ]


def _names(terms: Sequence[TermRows]) -> list[str]:
    plain = [rows.term.link or rows.term.grouping for rows in terms]
    names = []
    for rows, name in zip(terms, plain, strict=True):
        rivals = [
            other for other, same in zip(terms, plain, strict=True) if same == name and other is not rows
        ]
        if rows.term.link is None:
            neighbours = [other for other in rivals if other.formula == rows.formula]
            if neighbours and not _keeps_plain_name(rows.term, [other.term for other in neighbours]):
                name += "." + ("+".join(map(term_name, rows.term.effects.products)) or INTERCEPT)
            labels = {other.label for other in rivals if other.response == rows.response}
            if rows.label and labels - {rows.label}:
                name = f"{rows.label}.{name}"
            if any(other.response != rows.response for other in rivals):
                name = f"{rows.response}.{name}"
        names.append(name)
    for rows, name in zip(terms, names, strict=True):
        if rows.term.link is None and names.count(name) > 1:
            raise InputError(
                f"Two random terms would both be named {name!r}. Remove one, or give it a |name|."
            )
    return names


def _keeps_plain_name(term: RandomTerm, neighbours: Sequence[RandomTerm]) -> bool:
    return term.effects.intercept and not any(other.effects.intercept or other.link for other in neighbours)


def dimension_names(terms: Sequence[TermRows]) -> tuple[str, ...]:
    """Response, predictor, members and column, joined by dots, each only where it tells names apart."""
    names = []
    for rows in terms:
        siblings = [other for other in terms if other.response == rows.response]
        prefix = [rows.response] if len(siblings) < len(terms) else []
        prefix += [rows.label] * bool(rows.label)
        if len({_members_name(other.term) for other in siblings if other.label == rows.label}) > 1:
            prefix.append(_members_name(rows.term))
        if prefix and rows.effects.names == (INTERCEPT,):
            names.append(".".join(prefix))
        else:
            names += [".".join([*prefix, column]) for column in rows.effects.names]
    seen: Counter[str] = Counter()
    for position, name in enumerate(names):
        if seen[name]:
            names[position] = f"{name}.{seen[name]}"
        seen[name] += 1
    return tuple(names)


def _members_name(term: RandomTerm) -> str:
    return "+".join(":".join(member.columns) for member in term.members)
