"""The expressions inside a formula, such as `log(x + 1)`.

Python's parser reads the text, and only the syntax listed here is turned into a tree. Nothing is
ever passed to `eval`, so a formula from a file cannot run code.
"""

import ast
import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Any

from jaxglmm import limits
from jaxglmm.exceptions import FormulaError
from jaxglmm.formula.functions import FUNCTIONS, SIGNATURES
from jaxglmm.formula.transforms import TRANSFORMS
from jaxglmm.formula.transforms.base import Transform

NAME = r"[^\W\d][\w.]*"
QUOTED = r"""`[^`]+`|"[^"\\]*"|'[^'\\]*'"""
_PIECE = re.compile(rf"{QUOTED}|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|{NAME}|\s|.", re.DOTALL)
_WORDS = {"True": True, "False": False, "None": None, "TRUE": True, "FALSE": False}
CONSTANTS = {"pi": math.pi, "np.pi": math.pi, "numpy.pi": math.pi}  # unless a column has the name
_SYNONYMS = {"factor": "C", "as.factor": "C"}
_OPERATORS = {
    ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/", ast.FloorDiv: "//", ast.Mod: "%", ast.Pow: "**",
    ast.BitAnd: "&", ast.BitOr: "|", ast.USub: "negative", ast.UAdd: "I", ast.Invert: "logical_not",
    ast.Eq: "==", ast.NotEq: "!=", ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=",
}  # fmt: skip
_CONTRASTS = {
    "Treatment": "Treatment", "contr.treatment": "Treatment", "Sum": "Sum", "contr.sum": "Sum",
    "Helmert": "Helmert", "contr.helmert": "Helmert", "Diff": "Diff", "contr.diff": "Diff",
    "Poly": "Poly", "contr.poly": "Poly",
}  # fmt: skip
_PLACES = {
    "cbind": "Write cbind(successes, failures), or a vector's two or more columns, as the whole left side.",
    "offset": "Add offset(x) to the fixed effects as a term of its own.",
    "mm": "Write (1 | mm(a, b)) or (1 | mm(a, b, weights=[1, -1])), with one weight for each column.",
}


@dataclass(frozen=True)
class Name:
    text: str
    column: str


@dataclass(frozen=True)
class Constant:
    text: str
    value: Any


@dataclass(frozen=True)
class Call:
    text: str
    function: str
    operands: tuple["Expression", ...]
    options: dict[str, Any] = field(default_factory=dict, compare=False)  # literals; `text` holds them too

    @property
    def transform(self) -> Transform | None:
        """If it has a state to learn, such as a centre or knots."""
        return TRANSFORMS[self.function](self.options) if self.function in TRANSFORMS else None


Expression = Name | Constant | Call


def column(name: str) -> Name:
    return Name(name, name)


def columns_of(*expressions: Expression) -> Iterator[str]:
    for expression in expressions:
        if isinstance(expression, Name):
            yield expression.column
        elif isinstance(expression, Call):
            yield from columns_of(*expression.operands)


def error_at(formula: str, position: int, problem: str) -> FormulaError:
    """An error that shows the formula with a caret under the place."""
    start = max(0, position - 60)
    excerpt = re.sub(r"\s", " ", formula[start : position + 40])
    return FormulaError(f"{problem}\n    {excerpt}\n    {' ' * (position - start)}^")


def parse_expression(
    formula: str, start: int, end: int, constants: Collection[str], outermost: str = ""
) -> Expression:
    """Reads formula[start:end]. The whole may be a call of `outermost`: cbind, offset or mm.

    `constants` are the names in CONSTANTS that stand for their numbers, and not for columns.
    """
    return _ExpressionReader(formula, start, end, constants).read(outermost)


class _ExpressionReader:
    """Python is shown an alias for each name and string, so `class`, `a.b` and `a b` can be columns."""

    def __init__(self, formula: str, start: int, end: int, constants: Collection[str]) -> None:
        self.formula = formula
        self.words = _WORDS | {name: CONSTANTS[name] for name in constants}
        self.aliased: list[str] = []
        self.origins: list[int] = []  # the place in the formula of each character of `source`
        self.source = ""
        for match in _PIECE.finditer(formula, start, end):
            piece = match.group()
            if re.fullmatch(f"{QUOTED}|{NAME}", piece):
                self.aliased.append(piece)
                # Spaces keep the alias apart from its neighbours, or 2x would be read as one word.
                piece = f"{' ' * bool(self.source)}_{len(self.aliased) - 1}_ "
            elif piece.isspace():
                piece = " " if self.source else ""
            elif not piece.isascii() or piece in "#\\'\"`\0":
                raise error_at(formula, match.start(), f"Unexpected {piece!r}.")
            piece = "**" if piece == "^" else piece
            self.source += piece
            self.origins += [match.start()] * len(piece)
        self.origins.append(end)

    def read(self, outermost: str) -> Expression:
        try:
            tree = ast.parse(self.source, mode="eval").body
        except SyntaxError as error:
            problem = "Cannot read this expression. Is an operator missing?"
            raise self._error((error.offset or 1) - 1, problem) from None
        except (RecursionError, MemoryError, ValueError):
            raise self._error(0, "This expression is too large. Compute the column first.") from None
        level: list[ast.AST] = [tree]
        for _ in range(limits.MAX_NESTING):
            level = [child for node in level for child in ast.iter_child_nodes(node)]
        if level:
            raise self._error(0, f"An expression may nest {limits.MAX_NESTING} operations at most.")
        if isinstance(tree, ast.Call) and outermost and self._word(tree.func) == outermost:
            return self._special(tree, outermost)
        return self._expression(tree)

    def _error(self, offset: int, problem: str) -> FormulaError:
        return error_at(self.formula, self.origins[min(max(offset, 0), len(self.origins) - 1)], problem)

    def _restore(self, text: str) -> str:
        def original(match: re.Match[str]) -> str:
            piece = self.aliased[int(match.group(1))]
            return repr(piece[1:-1]) if piece[0] in "'\"" else piece

        return re.sub(r"_(\d+)_", original, text)

    def _word(self, node: ast.expr) -> str:
        return self._restore(node.id) if isinstance(node, ast.Name) else ""

    def _expression(self, node: ast.expr) -> Expression:
        text = self._restore(ast.unparse(node))
        operator: ast.AST | None = None
        match node:
            case ast.Name(id=alias) if text[0] in "'\"":
                return Constant(text, self.aliased[int(alias.strip("_"))][1:-1])
            case ast.Name():
                return Constant(text, self.words[text]) if text in self.words else column(text.strip("`"))
            case ast.Constant(value=int() | float() as value) if abs(value) < 1e300:
                return Constant(text, value)
            case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as value)) if (
                value < 1e300
            ):
                return Constant(text, -value)
            case ast.Call():
                return self._call(node, text)
            case ast.UnaryOp(op=operator, operand=operand):
                operands = [operand]
            case ast.BinOp(left=left, op=operator, right=right):
                operands = [left, right]
            case ast.Compare(left=left, ops=[operator], comparators=[right]):
                operands = [left, right]
        if operator is None or type(operator) not in _OPERATORS:
            raise self._error(node.col_offset, "A formula cannot do this. Compute the column first.")
        return Call(text, _OPERATORS[type(operator)], tuple(map(self._expression, operands)))

    def _call(self, node: ast.Call, text: str) -> Call:
        written = self._word(node.func)
        name = re.sub(r"^(np|numpy)\.", "", written)
        name = _SYNONYMS.get(name, name)
        if name in ("offset", "mm", "cbind"):
            raise self._error(node.col_offset, f"{name}() cannot stand here. {_PLACES[name]}")
        if name not in FUNCTIONS and name not in SIGNATURES:
            known = ", ".join([*SIGNATURES, *(other for other in FUNCTIONS if other.isidentifier())])
            problem = f"A formula cannot call {written or 'this'}. Compute the column first, or use: {known}."
            raise self._error(node.col_offset, problem)
        count = FUNCTIONS[name][0] if name in FUNCTIONS else 1
        if name == "interaction":
            count = min(max(len(node.args), 1), limits.MAX_INTERACTION_ORDER)
        names = SIGNATURES.get(name, ())
        n_by_position = 0 if name == "interaction" else len(names)
        if not count <= len(node.args) <= count + n_by_position:
            raise self._error(node.col_offset, f"{written}() has the wrong number of arguments.")
        given = dict(zip(names, node.args[count:], strict=False))
        for keyword in node.keywords:
            option = self._restore(keyword.arg or "")
            if option not in names or option in given:
                takes = f"the options {', '.join(names)}, once each" if names else "no options"
                raise self._error(keyword.col_offset, f"{written}() takes {takes}.")
            given[option] = keyword.value
        options = {
            option: self._contrasts(value) if option == "contrasts" else self._literal(value)
            for option, value in given.items()
        }
        return Call(text, name, tuple(map(self._expression, node.args[:count])), options)

    def _literal(self, node: ast.expr) -> Any:
        if isinstance(node, ast.List | ast.Tuple):
            return tuple(map(self._literal, node.elts))
        if isinstance(node, ast.Call) and self._word(node.func) == "c" and not node.keywords:
            return tuple(map(self._literal, node.args))  # R's way to write a list
        expression = self._expression(node)
        if not isinstance(expression, Constant):
            raise self._error(node.col_offset, "Expected a number, a quoted label or a list of them.")
        return expression.value

    def _contrasts(self, node: ast.expr) -> tuple[Any, ...]:
        """The kind of contrasts, then the reference level if there is one."""
        given = []
        if isinstance(node, ast.Call):
            given = [*node.args, *(keyword.value for keyword in node.keywords)]
        kind = _CONTRASTS.get(self._word(node.func if isinstance(node, ast.Call) else node))
        if kind is None or len(given) > (kind == "Treatment"):
            problem = "Expected the contrasts Treatment, Treatment(reference), Sum, Helmert, Diff or Poly."
            raise self._error(node.col_offset, problem)
        return (kind, *map(self._literal, given))

    def _special(self, node: ast.Call, name: str) -> Call:
        operands = tuple(map(self._expression, node.args))
        keywords = {self._restore(keyword.arg or ""): keyword.value for keyword in node.keywords}
        options = {}
        if name == "mm" and isinstance(weights := keywords.get("weights"), ast.List | ast.Tuple):
            options["weights"] = tuple(map(self._expression, weights.elts))
        count = {"cbind": max(len(operands), 2), "offset": 1}.get(name, len(options.get("weights", operands)))
        if len(keywords) > len(options) or len(operands) != count or not operands:
            raise self._error(node.col_offset, f"{name}() has the wrong arguments. {_PLACES[name]}")
        return Call(self._restore(ast.unparse(node)), name, operands, options)
