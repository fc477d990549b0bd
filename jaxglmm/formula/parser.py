"""Reads lme4's formulas, with `mm()` and linked terms.

This file splits off the random terms and offsets, and says where a mistake is. formulaic expands
what is left, with an alias standing for each variable.
"""

import re
from functools import lru_cache
from typing import NamedTuple

from jaxglmm import limits
from jaxglmm.exceptions import FormulaError
from jaxglmm.formula.expressions import (
    NAME,
    QUOTED,
    Call,
    Constant,
    Expression,
    Name,
    columns_of,
    error_at,
    parse_expression,
)
from jaxglmm.formula.terms import ONE, Formula, Member, RandomTerm, Terms

_TOKEN = re.compile(rf"(?P<name>`[^`]+`|{NAME})|(?P<number>\d+(?:\.\d*)?)|\*\*|\|\||%in%|\S")
_BRACKET = re.compile(rf"{QUOTED}|[(){{}}]")
_OPENING = re.compile(r"\s*\(")


def parse_formula(text: str) -> Formula:
    """Reads `y ~ terms`, or `~ terms` with no outcome."""
    if not isinstance(text, str):
        raise FormulaError(f"A formula is a string such as 'y ~ x + (1 | g)', not {type(text).__name__}.")
    if len(text) > limits.MAX_FORMULA_LENGTH:
        problem = f"A formula may have {limits.MAX_FORMULA_LENGTH:,} characters at most."
        raise error_at(text, limits.MAX_FORMULA_LENGTH, problem)
    return _parse(text)


@lru_cache(maxsize=256)
def _parse(text: str) -> Formula:
    return _Parser(text).formula()


class _Token(NamedTuple):
    kind: str  # "variable", "number", "end", or the symbol itself
    start: int
    end: int


class _Piece(NamedTuple):
    source: str  # for formulaic
    size: int  # a bound on the terms that it expands to


def _tokens(text: str) -> list[_Token]:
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
    def __init__(self, text: str) -> None:
        self.text, self.tokens, self.next = text, _tokens(text), 0
        self.aliases: dict[Expression, str] = {}
        self.offsets: list[Expression] = []
        self.random: list[RandomTerm] = []

    def formula(self) -> Formula:
        kinds = [token.kind for token in self.tokens]
        if "~" not in kinds:
            raise error_at(self.text, len(self.text), "A formula needs a ~, as in 'y ~ x + (1 | g)'.")
        self.next = kinds.index("~")
        outcome = parse_expression(self.text, 0, self.token.start, "cbind") if self.next else None
        self.next += 1
        fixed = self._terms(outermost=True)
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

    def _terms(self, outermost: bool) -> Terms:
        """A sum that may name the intercept and, if outermost, hold random terms and offsets."""
        first, intercept, source, size = self.token, True, "1", 0
        while True:
            self._accept("+")
            sign = "-" if self._accept("-") else "+"
            if self.token.kind == "number" and self._written(self.token) in ("0", "1"):
                intercept = (self._written(self.token) == "1") == (sign == "+")
                self.next += 1
            elif outermost and sign == "+" and self._at_random_term():
                self._random_term()
            elif outermost and sign == "+" and re.match(r"offset\s*\(", self._written(self.token)):
                offset = self._variable("offset")
                assert isinstance(offset, Call)
                if offset.operands[0] not in self.offsets:
                    self.offsets.append(offset.operands[0])
            else:
                piece = self._product()
                source, size = self._bounded(f"{source} {sign} {piece.source}", size + piece.size)
            if self.token.kind not in ("+", "-"):
                return Terms(intercept, self._expand(source, first) if size else ())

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

    def _bounded(self, source: str, size: int) -> _Piece:
        if size > limits.MAX_TERMS:
            raise self._error(f"The formula expands to more than the limit of {limits.MAX_TERMS:,} terms.")
        return _Piece(source, size)

    def _product(self) -> _Piece:
        piece = self._interaction()
        while operator := self._accept("*", "/", "%in%"):
            right = self._interaction()
            size = piece.size + right.size + (piece.size * right.size if operator.kind == "*" else 0)
            piece = self._bounded(f"{piece.source} {operator.kind} {right.source}", size)
        return piece

    def _interaction(self) -> _Piece:
        piece = self._power()
        while self._accept(":"):
            right = self._power()
            piece = self._bounded(f"{piece.source}:{right.source}", piece.size * right.size)
        return piece

    def _power(self) -> _Piece:
        piece = self._atom()
        if operator := self._accept("^", "**"):
            if piece.size == 1:
                raise self._error("Here ^ crosses terms. For a power of a column, write I(x^2).", operator)
            written = self._written(self.token)
            if written not in map(str, range(1, limits.MAX_INTERACTION_ORDER + 1)):
                raise self._error(f"Expected a whole number from 1 to {limits.MAX_INTERACTION_ORDER}.")
            piece = self._bounded(f"({piece.source}**{int(written)})", piece.size ** int(written))
            self.next += 1
        return piece

    def _atom(self) -> _Piece:
        if opening := self._accept("("):
            _closing(self.text, opening.start)
            piece = self._product()
            while sign := self._accept("+", "-"):
                right = self._product()
                piece = self._bounded(f"{piece.source} {sign.kind} {right.source}", piece.size + right.size)
            self._expect(")", "Expected an operator or a closing bracket.")
            return _Piece(f"({piece.source})", piece.size)
        token, variable = self.token, self._variable()
        if not list(columns_of(variable)):
            raise self._error("This term uses no column.", token)
        return _Piece(self.aliases.setdefault(variable, f"v{len(self.aliases)}"), 1)

    def _variable(self, outermost: str = "") -> Expression:
        token = self._expect("variable", "Expected a column or a term. Put an unusual name in `backticks`.")
        braces = self.text[token.start] == "{"
        return parse_expression(self.text, token.start + braces, token.end - braces, outermost)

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
        effects = self._terms(outermost=False)
        if not (effects.intercept or effects.products):
            raise self._error("This random term has no effects.", opening)
        bar = self._accept("||") or self._expect("|", "Expected an operator or |.")
        link = None
        if (
            bar.kind == "|"
            and self.token.kind in ("variable", "number")
            and self.tokens[self.next + 1].kind == "|"
        ):
            link = self._written(self.token).strip("`")
            self.next += 2
        parts: list[tuple[_Token, Expression]] = []
        while True:
            parts.append((self.token, self._variable("mm")))
            if len(parts) > limits.MAX_INTERACTION_ORDER:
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
                name = self._column_name(token, part)
                members = [member._replace(columns=(*member.columns, name)) for member in members]
        return tuple(members)

    def _column_name(self, token: _Token, part: Expression) -> str:
        if isinstance(part, Call) and part.function == "C":
            part = part.operands[0]
        if not isinstance(part := _unquoted(part), Name):
            raise self._error("A grouping is made of columns. Compute the column first.", token)
        return part.column


def _unquoted(expression: Expression) -> Expression:
    """In mm(), a column's name may be quoted."""
    if isinstance(expression, Constant) and isinstance(expression.value, str):
        return Name(expression.value, expression.value)
    return expression
