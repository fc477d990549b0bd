"""What a parsed formula consists of."""

from dataclasses import dataclass
from typing import NamedTuple

from jaxglmm.formula.expressions import Constant, Expression

ONE = Constant("1", 1)


@dataclass(frozen=True)
class Scope:
    """What the fitted table settled about a formula's words, so that they mean the same on new rows."""

    dot_columns: tuple[str, ...] = ()  # those that "." stands for
    constants: tuple[str, ...] = ()  # such as pi, where no column had that name


@dataclass(frozen=True)
class Terms:
    intercept: bool
    products: tuple[tuple[Expression, ...], ...] = ()

    @property
    def variables(self) -> tuple[Expression, ...]:
        return tuple(dict.fromkeys(variable for product in self.products for variable in product))


class Member(NamedTuple):
    """One way for a row to belong to a level."""

    columns: tuple[str, ...]  # together they hold the level's label
    weight: Expression = ONE
    optional: str | None = None  # the column of mm(), where an empty cell is no member


@dataclass(frozen=True)
class RandomTerm:
    effects: Terms
    grouping: str  # as written
    members: tuple[Member, ...]
    link: str | None
    diagonal: bool


@dataclass(frozen=True)
class Formula:
    outcome: Expression | None
    fixed: Terms
    offsets: tuple[Expression, ...] = ()
    random: tuple[RandomTerm, ...] = ()
