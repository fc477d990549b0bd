"""Reads lme4's formulas, with `mm()` and linked terms.

This file splits off the random terms and offsets, and says where a mistake is. formulaic expands
what is left, with an alias standing for each variable.
"""

import re
from collections.abc import Collection, Iterable
from functools import lru_cache
from typing import NamedTuple

from jaxglmm import limits
from jaxglmm.exceptions import FormulaError
from jaxglmm.formula.expressions import (
    CONSTANTS,
    NAME,
    QUOTED,
    Call,
    Constant,
    Expression,
    Name,
    column,
    columns_of,
    error_at,
    parse_expression,
)
from jaxglmm.formula.terms import ONE, Formula, Member, RandomTerm, Scope, Terms

_TOKEN = re.compile(rf"(?P<name>`[^`]+`|{NAME})|(?P<number>\d+(?:\.\d*)?)|\*\*|\|\||%in%|\S")
_BRACKET = re.compile(rf"{QUOTED}|[(){{}}]")
_OPENING = re.compile(r"\s*\(")
_NO_TABLE = Scope()


@lru_cache(maxsize=256)
def parse_formula(text: str, scope: Scope = _NO_TABLE) -> Formula:
    """Reads `y ~ terms`, or `~ terms` with no outcome."""
    return _Parser(text, scope).formula()


def parse_outcome(text: str) -> Expression | None:
    """The left side alone, which needs no table."""
    return _Parser(text, _NO_TABLE).outcome()


def read_scope(
    texts: Iterable[str], outcome: Expression | None, columns: Collection[str], index_names: Collection[str]
) -> Scope:
    """The scope of one response's formulas. As in R, "." is every column that is not on the left side."""
    words, has_dot = set(), False
    for text in texts:
        has_dot |= "." in text and any(token.kind == "." for token in _tokens(text))
        words |= set(re.findall(f"{QUOTED}|{NAME}", text))
    on_the_left = set(columns_of(outcome)) if outcome else set()
    return Scope(
        tuple(name for name in columns if name not in on_the_left) if has_dot else (),
        tuple(name for name in CONSTANTS if name in words and name not in (*columns, *index_names)),
    )


class _Token(NamedTuple):
    kind: str  # "variable", "number", "end", or the symbol itself
    start: int
    end: int


class _Piece(NamedTuple):
    """Part of a formula's right side."""

    source: str = ""  # its fixed terms, for formulaic
    size: int = 0  # a bound on the terms that they expand to
    intercept: bool | None = None  # what the last 0 or 1 in it says
    addend: _Token | None = None  # a random term or offset in it, which can only be added


def _tokens(text: str) -> list[_Token]:
    if not isinstance(text, str):
        raise FormulaError(f"A formula is a string such as 'y ~ x + (1 | g)', not {type(text).__name__}.")
    if len(text) > limits.MAX_FORMULA_LENGTH:
        problem = f"A formula may have {limits.MAX_FORMULA_LENGTH:,} characters at most."
        raise error_at(text, limits.MAX_FORMULA_LENGTH, problem)
    tokens, position = [], 0
    while match := _TOKEN.search(text, position):
        kind, position = match.lastgroup or match.group(), match.end()
        if kind == "name" and (opening := _OPENING.match(text, position)):
            position = _closing(text, opening.end() - 1)
        elif kind == "{":
            position = _closing(text, match.start())
        tokens.append(_Token("variable" if kind in ("name", "{") else kind, match.start(), position))
    return [*tokens, _Token("end", len(text), len(text))]


def _closing(text: str, start: int) -> int:
    """The position just past the bracket that closes the one at `start`."""
    depth = 0
    for match in _BRACKET.finditer(text, start):
        depth += (match.group() in ("(", "{")) - (match.group() in (")", "}"))
        if depth > limits.MAX_NESTING:
            raise error_at(text, match.start(), f"Brackets may nest {limits.MAX_NESTING} deep at most.")
        if depth == 0:
            return match.end()
    raise error_at(text, start, "This bracket is never closed.")


class _Parser:
    def __init__(self, text: str, scope: Scope) -> None:
        self.text, self.scope, self.tokens, self.next = text, scope, _tokens(text), 0
        self.in_random_term = False
        self.aliases: dict[Expression, str] = {}
        self.offsets: list[Expression] = []
        self.random: list[RandomTerm] = []

    def outcome(self) -> Expression | None:
        kinds = [token.kind for token in self.tokens]
        if "~" not in kinds:
            raise error_at(self.text, len(self.text), "A formula needs a ~, as in 'y ~ x + (1 | g)'.")
        tilde = kinds.index("~")
        self.next = tilde + 1
        end = self.tokens[tilde].start
        return parse_expression(self.text, 0, end, self.scope.constants, "cbind") if tilde else None

    def formula(self) -> Formula:
        outcome, fixed = self.outcome(), self._terms()
        self._expect("end", "Expected an operator such as + here.")
        return Formula(outcome, fixed, tuple(self.offsets), tuple(self.random))

    @property
    def token(self) -> _Token:
        return self.tokens[self.next]

    def _written(self, token: _Token) -> str:
        return self.text[token.start : token.end]

    def _accept(self, *kinds: str) -> _Token | None:
        token = self.token
        if token.kind not in kinds:
            return None
        self.next += token.kind != "end"
        return token

    def _expect(self, kind: str, problem: str) -> _Token:
        if token := self._accept(kind):
            return token
        if self.token.kind in ("|", "||"):
            problem = "Write a random term in brackets of its own and add it, as in y ~ x + (1 | g)."
        raise self._error(problem)

    def _error(self, problem: str, token: _Token | None = None) -> FormulaError:
        return error_at(self.text, (token or self.token).start, problem)

    def _terms(self) -> Terms:
        first, piece = self.token, self._sum()
        products = self._expand(f"1 + {piece.source}", first) if piece.source else ()
        return Terms(piece.intercept is not False, products)

    def _expand(self, source: str, first: _Token) -> tuple[tuple[Expression, ...], ...]:
        import formulaic

        variables = {alias: variable for variable, alias in self.aliases.items()}
        try:
            terms = [term.factors for term in formulaic.SimpleFormula.from_spec(source) if term.degree]
        except (formulaic.errors.FormulaicError, TypeError):
            raise self._error("These terms cannot be expanded: a part of them is empty.", first) from None
        if any(len(term) > limits.MAX_INTERACTION_ORDER for term in terms):
            raise self._error(f"A term may have {limits.MAX_INTERACTION_ORDER} variables at most.", first)
        return tuple(tuple(variables[factor.expr] for factor in term) for term in terms)

    def _bounded(self, size: int) -> int:
        if size > limits.MAX_TERMS:
            raise self._error(f"The formula expands to more than the limit of {limits.MAX_TERMS:,} terms.")
        return size

    def _sum(self) -> _Piece:
        """As in R, a 0 or 1 sets the intercept even from within brackets, and a minus reverses it."""
        source, size, intercept, addend = "", 0, None, None
        while True:
            self._accept("+")
            sign = "-" if self._accept("-") else "+"
            if self.token.kind == "number" and self._written(self.token) in ("0", "1"):
                piece = _Piece(intercept=self._written(self.token) == "1")
                self.next += 1
            else:
                piece = self._product()
            if sign == "-":
                self._refuse_addend(piece)
            if piece.intercept is not None:
                intercept = piece.intercept == (sign == "+")
            if piece.source and (source or sign == "+"):
                source = f"{source} {sign} {piece.source}" if source else piece.source
            size, addend = self._bounded(size + piece.size), addend or piece.addend
            if self.token.kind not in ("+", "-"):
                return _Piece(source, size, intercept, addend)

    def _product(self) -> _Piece:
        piece = self._interaction()
        while operator := self._accept("*", "/", "%in%"):
            piece = self._combined(piece, operator, self._interaction())
        return piece

    def _interaction(self) -> _Piece:
        piece = self._power()
        while operator := self._accept(":"):
            piece = self._combined(piece, operator, self._power())
        return piece

    def _combined(self, left: _Piece, operator: _Token, right: _Piece) -> _Piece:
        for side in (left, right):
            self._check_operand(side, operator)
            if side.intercept and operator.kind in (":", "%in%"):
                # R reads (1 + a):b as a:b, and formulaic as b + a:b.
                raise self._error("A 1 cannot be part of an interaction. Write the terms out.", operator)
        apart, crossed = left.size + right.size, left.size * right.size
        size = {":": crossed, "*": apart + crossed}.get(operator.kind, apart)
        intercept = left.intercept if right.intercept is None else right.intercept
        return _Piece(f"{left.source} {operator.kind} {right.source}", self._bounded(size), intercept)

    def _power(self) -> _Piece:
        piece = self._atom()
        if operator := self._accept("^", "**"):
            self._check_operand(piece, operator)
            if piece.size == 1:
                raise self._error("Here ^ crosses terms. For a power of a column, write I(x^2).", operator)
            written = self._written(self.token)
            if written not in map(str, range(1, limits.MAX_INTERACTION_ORDER + 1)):
                raise self._error(f"Expected a whole number from 1 to {limits.MAX_INTERACTION_ORDER}.")
            size = self._bounded(piece.size ** int(written))
            piece = _Piece(f"({piece.source}**{written})", size, piece.intercept)
            self.next += 1
        return piece

    def _check_operand(self, piece: _Piece, operator: _Token) -> None:
        self._refuse_addend(piece)
        if not piece.source:
            raise self._error(f"Each side of {operator.kind} needs a term.", operator)

    def _refuse_addend(self, piece: _Piece) -> None:
        if piece.addend is not None:
            problem = (
                "A random term can only be added, as in y ~ x + (1 | g). For a random slope, write (x | g)."
                if piece.addend.kind == "("
                else "offset() cannot stand here. Add offset(x) to the fixed effects as a term of its own."
            )
            raise self._error(problem, piece.addend)

    def _atom(self) -> _Piece:
        token = self.token
        if self._at_random_term():
            self._random_term()
            return _Piece(addend=token)
        if self._accept("("):
            _closing(self.text, token.start)
            piece = self._sum()
            self._expect(")", "Expected an operator or a closing bracket.")
            return piece._replace(source=piece.source and f"({piece.source})")
        if self._accept("."):
            if not self.scope.dot_columns:
                raise self._error("'.' stands for the table's other columns, and there are none.", token)
            aliases = [self._alias(column(name)) for name in self.scope.dot_columns]
            return _Piece(f"({' + '.join(aliases)})", self._bounded(len(aliases)))
        variable = self._variable("" if self.in_random_term else "offset")
        if isinstance(variable, Call) and variable.function == "offset":
            if variable.operands[0] not in self.offsets:
                self.offsets.append(variable.operands[0])
            return _Piece(addend=token)
        if not list(columns_of(variable)):
            raise self._error("This term uses no column.", token)
        return _Piece(self._alias(variable), 1)

    def _alias(self, variable: Expression) -> str:
        return self.aliases.setdefault(variable, f"v{len(self.aliases)}")

    def _variable(self, outermost: str = "") -> Expression:
        token = self._expect("variable", "Expected a column or a term. Put an unusual name in `backticks`.")
        braces = self.text[token.start] == "{"
        start, end = token.start + braces, token.end - braces
        return parse_expression(self.text, start, end, self.scope.constants, outermost)

    def _at_random_term(self) -> bool:
        depth = 0
        for position in range(self.next, len(self.tokens)):
            kind = self.tokens[position].kind
            depth += (kind == "(") - (kind == ")")
            if depth <= 0 or (depth == 1 and kind in ("|", "||")):
                return depth == 1
        return False

    def _random_term(self) -> None:
        opening = self._expect("(", "")
        if self.in_random_term:
            problem = "A random term cannot stand inside another. Add them, or nest: (1 | a/b)."
            raise self._error(problem, opening)
        self.in_random_term = True
        effects = self._terms()
        self.in_random_term = False
        if not (effects.intercept or effects.products):
            raise self._error("This random term has no effects.", opening)
        bar = self._accept("||") or self._expect("|", "Expected an operator or |.")
        link = None
        may_be_link = bar.kind == "|" and self.token.kind in ("variable", "number")
        if may_be_link and self.tokens[self.next + 1].kind == "|":
            link = self._written(self.token).strip("`")
            self.next += 2
        n_brackets = 1
        while self._accept("("):
            n_brackets += 1
        parts: list[tuple[_Token, Expression]] = []
        while True:
            parts.append((self.token, self._variable("mm")))
            if sum(len(_crossed(part)) for _, part in parts) > limits.MAX_INTERACTION_ORDER:
                raise self._error(f"A grouping may have {limits.MAX_INTERACTION_ORDER} columns at most.")
            if self._accept(":"):
                continue
            grouping = ":".join(
                part.text if isinstance(part, Name) else self._written(token) for token, part in parts
            )
            self.random.append(RandomTerm(effects, grouping, self._members(parts), link, bar.kind == "||"))
            if not (slash := self._accept("/")):
                break
            if link is not None:
                raise self._error("A linked term has one pool of levels. Write a/b as two terms.", slash)
        for _ in range(n_brackets):
            self._expect(")", "Expected a closing bracket. A grouping is g, a:b, a/b or mm(a, b).")

    def _members(self, parts: list[tuple[_Token, Expression]]) -> tuple[Member, ...]:
        members = [Member(())]
        for token, part in parts:
            if isinstance(part, Call) and part.function == "mm":
                if members[0].optional is not None:
                    raise self._error("A grouping may have one mm() at most.", token)
                names = [self._column_name(token, operand) for operand in part.operands]
                weights = part.options.get("weights", [ONE] * len(names))
                members = [
                    Member((*members[0].columns, name), _unquoted(weight), name)
                    for name, weight in zip(names, weights, strict=True)
                ]
            else:
                names = [self._column_name(token, operand) for operand in _crossed(part)]
                members = [member._replace(columns=(*member.columns, *names)) for member in members]
        return tuple(members)

    def _column_name(self, token: _Token, part: Expression) -> str:
        if isinstance(part, Call) and part.function == "C":
            part = part.operands[0]
        if not isinstance(part := _unquoted(part), Name):
            raise self._error("A grouping is made of columns. Compute the column first.", token)
        return part.column


def _crossed(part: Expression) -> tuple[Expression, ...]:
    """As a grouping, interaction(a, b) is a:b."""
    return part.operands if isinstance(part, Call) and part.function == "interaction" else (part,)


def _unquoted(expression: Expression) -> Expression:
    """In mm(), a column's name may be quoted."""
    if isinstance(expression, Constant) and isinstance(expression.value, str):
        return Name(expression.value, expression.value)
    return expression
