"""A fit's summary, laid out as lme4 users expect, as text and as HTML."""

import re
import textwrap
from collections.abc import Iterator
from contextlib import suppress
from html import escape
from math import erfc, sqrt
from typing import NamedTuple

import numpy as np

from jaxglmm.design.arrays import ResponseArrays
from jaxglmm.exceptions import InputError
from jaxglmm.marginal.quantities import FORMULA, Covariance, Quantity, ends
from jaxglmm.results import estimates
from jaxglmm.results.determined import is_held, standard_error
from jaxglmm.results.inference import contrast
from jaxglmm.results.record import Record

_WIDTH = 100
# Controls, line separators, changes of direction and undecoded bytes: in a label, they could rewrite a table.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


class _Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]
    n_labels: int  # columns of text, aligned left


class Summary(str):
    """The text of a summary. A notebook shows its tables as HTML."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def summarise(fit: Record) -> Summary:
    alarm = [] if fit.solution.converged else [f"WARNING: {fit.solution.notes[0]}"]
    notes = list(fit.solution.notes[len(alarm) :])
    tables = [_random_effects(fit), *_loadings(fit), *_errors(fit), *_estimates(fit)]
    tables = [table for table in tables if table.rows]
    blocks: list[_Table | list[str]] = [alarm, _heading(fit), _criteria(fit), *tables, notes]
    summary = Summary("\n\n".join(_as_text(_printable(block)) for block in blocks if block))
    summary._html = "\n".join(_as_html(_printable(block), block is alarm) for block in blocks if block)
    return summary


def _printable(block: _Table | list[str]) -> _Table | list[str]:
    def escaped(texts: list[str]) -> list[str]:
        return [_UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text) for text in texts]

    if not isinstance(block, _Table):
        return escaped([re.sub(r"[\t\n\r]", " ", line) for line in block])  # a formula may span lines
    return block._replace(title=escaped([block.title])[0], rows=list(map(escaped, block.rows)))


def _heading(fit: Record) -> list[str]:
    design, details = fit.design, fit.solution.details
    model = "Linear" if design.is_normal else "Generalized linear"
    model += " mixed model" if design.groups else " model"
    how = "exact" if fit.solution.loglik_method == "exact" else fit.options.method
    if "monte_carlo_error" in details:
        how += f"; {details['draws']:,} draws"
    elif "draws" in details:
        how += f"; variance correction by {details['draws']} draws"
    elif "nodes" in details:
        how += f"; {details['nodes']} nodes"
    lines = [f"{model} fit by {'REML' if fit.options.reml else 'maximum likelihood'} ({how})"]
    if "choice" in details:
        lines.append(f"Method: {details['choice']}")
    for response in design.responses:
        prefix = f"{response.name}: " if len(design.responses) > 1 else "Formula: "
        specification = fit.encoder.recipes[response.name].specification
        lines.append(prefix + (specification.formula or "(from arrays)"))
        lines += [
            f"  {response.predictor_label(name)} {text.strip()}"
            for name, text in specification.parameter_formulas.items()
        ]
        lines.append("  " + _describe(response))
    if design.groups:
        sizes = "; ".join(f"{group.name}, {len(group.labels):,}" for group in design.groups)
        lines.append(f"Groups: {sizes}")
        lines += [f"  Effects of {g.name}: {g.distribution.name}" for g in design.groups if g.distribution]
    if "monte_carlo_error" in details:
        lines.append(
            f"Monte Carlo error: at most {details['monte_carlo_error']:.2g} standard errors in an estimate, "
            f"and {details['loglik_error']:.2g} in the log-likelihood"
        )
    if "probes" in details:
        lines.append(
            f"Iterative solver, {details['probes']:,} probes: noise of {details['solver_error']:.1g} "
            f"standard errors in an estimate, and {details['loglik_error']:.2g} in the log-likelihood"
        )
    return lines


def _describe(response: ResponseArrays) -> str:
    family = response.family
    parts = [f"Family: {family.name}" + (f" ({family.link})" if family.link else "")]
    if family.outcome == "binary" and response.outcome_labels:
        parts.append(f"event: {response.outcome_labels[-1]}")
    elif family.outcome == "nominal":
        parts.append(f"reference: {response.outcome_labels[0]}")
    dropped = f" ({response.n_dropped:,} dropped)" if response.n_dropped else ""
    parts.append(f"{response.n_rows:,} rows{dropped}")
    if response.total_weight != response.n_rows:
        parts.append(f"total weight {response.total_weight:,g}")
    if response.aliased:
        parts.append("aliased and dropped: " + ", ".join(response.aliased))
    return "; ".join(parts)


def _criteria(fit: Record) -> _Table:
    kind = "REML" if fit.options.reml else fit.solution.loglik_method
    row = [
        f"{estimates.aic(fit):.1f}",
        f"{estimates.bic(fit):.1f}",
        f"{fit.solution.loglik:.4f}",
        str(estimates.n_params(fit)),
        str(len(fit.solution.history) - 1),
    ]
    return _Table("", ["AIC", "BIC", f"logLik ({kind})", "Parameters", "Iterations"], [row], 0)


def _random_effects(fit: Record) -> _Table:
    of_groups = (found for found in fit.group_covariances if found.matrix.loadings is None)
    rows = [row for covariance in of_groups for row in _covariance_rows(fit, covariance)]
    normal = {response.name for response in fit.design.responses if response.family.gaussian}
    for sigma in fit.quantities:
        if (sigma.kind, sigma.name) == ("family", "sigma") and sigma.owner in normal:
            label = sigma.owner if len(fit.design.responses) > 1 else ""
            numbers = sigma.value**2, 2 * sigma.value * standard_error(sigma, fit.solution), sigma.value
            rows.append(["Residual", label, *map(_number, numbers), ""])
    return _variance_table("Random effects", "Groups", rows)


def _errors(fit: Record) -> Iterator[_Table]:
    for response in fit.design.responses:
        if errors := response.errors:
            count = errors.subjects.max() + 1
            owner = f" of {response.name}" if len(fit.design.responses) > 1 else ""
            title = f"Errors{owner}, {errors.structure.name}"
            title += f" within {errors.subject_name} ({count:,} subjects)" * int(count > 1)
            title += ", to be scaled by sigma" * errors.is_correlation
            rows = [row for R in fit.error_covariances(response) for row in _covariance_rows(fit, R)]
            yield _variance_table(title, "", rows)


def _variance_table(title: str, owner: str, rows: list[list[str]]) -> _Table:
    header = [owner, "Name", "Variance", "Std. Error", "Std.Dev.", "Corr (Std. Error)"]
    width = 6 if any(row[5] for row in rows) else 5
    return _Table(title, header[:width], [row[:width] for row in rows], 2)


def _covariance_rows(fit: Record, covariance: Covariance) -> list[list[str]]:
    entries = _entries(fit, covariance)
    components = (q for q in _variance_quantities(fit, covariance) if not (q.entry or q.power_of))
    named = "  ".join(f"{q.name} {_with_error(fit, q)}" for q in components)

    def spread(*place: int) -> list[str]:
        variance = entries["var", place]
        return [_number(variance.value), _error(fit, variance), _number(entries["sd", place].value)]

    if covariance.matrix.structure.is_homogeneous:
        return [[covariance.owner, covariance.matrix.structure.name, *spread(), named]]
    rows = []
    for index, label in enumerate(covariance.labels):
        pairs = [entries.get(("cor", (earlier, index))) for earlier in range(index)]
        correlations = "  ".join(_with_error(fit, pair) for pair in pairs if pair)
        rows.append(["" if index else covariance.owner, label, *spread(index, index), correlations])
    return rows + ([["", "", "", "", "", named]] if named else [])


def _entries(fit: Record, covariance: Covariance) -> dict[tuple[str, tuple[int, ...]], Quantity]:
    return {(q.entry, q.dimensions): q for q in _variance_quantities(fit, covariance)}


def _variance_quantities(fit: Record, covariance: Covariance) -> list[Quantity]:
    return [q for q in fit.quantities if (q.kind, q.owner) == ("variance", covariance.owner)]


def _loadings(fit: Record) -> Iterator[_Table]:
    for covariance in fit.covariances:
        if (loadings := covariance.matrix.loadings) is None:
            continue
        entries, factors, rows = _entries(fit, covariance), range(loadings.shape[1]), []
        for index, label in enumerate(covariance.labels):
            row = [entries["loading", (index, factor)] for factor in factors]
            cells = [cell for loading in row for cell in (_number(loading.value), _error(fit, loading))]
            rows.append([label, *cells, _number(entries["sd", (index, index)].value)])
        header = [cell for factor in factors for cell in (f"Factor {factor + 1}", "Std. Error")]
        title = f"Loadings of {covariance.owner}, on independent factors with variance fixed at 1"
        yield _Table(title, ["", *header, "Std.Dev."], rows, 1)


def _estimates(fit: Record) -> Iterator[_Table]:
    fixed, formulas, others, t_tests = [], [], [], None
    if fit.design.is_normal and not fit.design.is_partial:
        with suppress(InputError):  # a fit that has no t tests still has a summary
            t_tests = contrast(fit)
    for index, quantity in enumerate(fit.quantities):
        if quantity.kind == "variance":
            continue
        label = f"{quantity.owner}: {quantity.name}" if len(fit.design.responses) > 1 else quantity.name
        se = standard_error(quantity, fit.solution)
        row, z = [label, _number(quantity.value), _number(se)], quantity.value / se
        test = _test(z, erfc(abs(z) / sqrt(2)))
        if quantity.kind == "coefficient" and t_tests is not None:
            t = t_tests.iloc[index]
            fixed.append([*row, "-" if np.isnan(t.df) else f"{t.df:.1f}", *_test(t.statistic, t.p_value)])
        elif quantity.kind == "coefficient":
            fixed.append(row + test)
        elif quantity.entry == FORMULA:
            formulas.append(row + test)
        else:
            others.append(row)
    header = ["", "Estimate", "Std. Error", "z value", "Pr(>|z|)"]
    if t_tests is None:
        yield _Table("Fixed effects", header, fixed, 1)
    else:
        t_header = [*header[:3], "df", "t value", "Pr(>|t|)"]
        yield _Table("Fixed effects, with Satterthwaite's df", t_header, fixed, 1)
    yield _Table("Fixed effects in the family's parameters", header, formulas, 1)
    yield _Table("Family parameters", header[:3], others, 1)


def _test(statistic: float, p: float) -> list[str]:
    return ["-", "-"] if np.isnan(statistic) else [f"{statistic:.3f}", "<2e-16" if p < 2e-16 else f"{p:.3g}"]


def _number(value: float) -> str:
    return "-" if np.isnan(value) else f"{value:#.5g}".rstrip(".") if value else "0"


def _error(fit: Record, quantity: Quantity) -> str:
    return "fixed" if is_held(quantity, fit.solution) else _number(standard_error(quantity, fit.solution))


def _with_error(fit: Record, quantity: Quantity) -> str:
    error = standard_error(quantity, fit.solution)
    form = ".3f" if np.isfinite(ends(quantity.range)).all() else ".4g"  # the latter may have any unit
    shown = _error(fit, quantity) if np.isnan(error) else f"{error:{form}}"
    return "-" if np.isnan(quantity.value) else f"{quantity.value:{form}} ({shown})"


def _as_text(block: _Table | list[str]) -> str:
    if not isinstance(block, _Table):
        wrapper = textwrap.TextWrapper(
            _WIDTH, subsequent_indent="    ", break_on_hyphens=False, break_long_words=False
        )
        return "\n".join(map(wrapper.fill, block))
    cells = [block.header, *block.rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    left = [index < block.n_labels or name.startswith("Corr") for index, name in enumerate(block.header)]
    lines = [f"{block.title}:"] if block.title else []
    for row in cells:
        columns = zip(row, widths, left, strict=True)
        padded = (cell.ljust(width) if is_left else cell.rjust(width) for cell, width, is_left in columns)
        lines.append(" " + "  ".join(padded).rstrip())
    return "\n".join(lines)


def _as_html(block: _Table | list[str], is_alarm: bool) -> str:
    if not isinstance(block, _Table):
        style = ' style="color:#b00020;font-weight:bold"' if is_alarm else ""
        return f"<p{style}>" + "<br>".join(map(escape, block)) + "</p>"

    def row(cells: list[str], tag: str) -> str:
        sides = ["left" if index < block.n_labels else "right" for index in range(len(cells))]
        pairs = zip(cells, sides, strict=True)
        tags = (f'<{tag} style="text-align:{side}">{escape(cell)}</{tag}>' for cell, side in pairs)
        return f"<tr>{''.join(tags)}</tr>"

    caption = f'<caption style="text-align:left;font-weight:bold">{escape(block.title)}</caption>'
    body = "".join(row(cells, "td") for cells in block.rows)
    return f"<table>{caption if block.title else ''}{row(block.header, 'th')}{body}</table>"
