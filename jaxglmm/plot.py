"""Figures of a fit. They need matplotlib, which the `plot` extra installs.

Each takes `ax`: an Axes to draw on, or as many as it has panels.
"""

import textwrap
from itertools import product
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxglmm.exceptions import InputError
from jaxglmm.fitted import Fit, record_of
from jaxglmm.messages import suggestion
from jaxglmm.results.confidence import normal_critical_value
from jaxglmm.results.prediction.arguments import chosen_responses

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


__all__ = ["convergence", "effect_pairs", "effects", "marginal_means", "profile", "residuals"]

_GUIDE: dict[str, Any] = {"color": "0.55", "linewidth": 0.8, "linestyle": "--", "zorder": 0}
_MOST_NAMED_LEVELS = 60
_PANELS_ACROSS = 4


def effects(fit: "Fit", group: str | None = None, *, level: float = 0.95, ax: Any = None) -> "Figure":
    """Each level's effects with intervals: a panel for each dimension, all in the order of the first."""
    group, table = _effects_of(fit, group)
    z = normal_critical_value(level)
    order = np.argsort(table.iloc[:, 0].to_numpy(), kind="stable")
    table, se, ranks = table.iloc[order], fit.effect_se[group].iloc[order], np.arange(1, len(table) + 1)
    is_named = len(table) <= _MOST_NAMED_LEVELS
    figure, panels = _panels(
        ax, table.shape[1], 3.6, max(1 + 0.17 * len(table), 2.5) if is_named else 4.5, sharey=True
    )
    for axes, name in zip(panels, table, strict=True):
        lower, upper = table[name] - z * se[name], table[name] + z * se[name]
        axes.hlines(ranks, lower, upper, color="C0", alpha=0.6 if is_named else 0.15)
        axes.plot(table[name], ranks, "o", color="C0", markersize=4 if is_named else 1.5)
        axes.axvline(0, **_GUIDE)
        _label_x(axes, name)
    if is_named:
        for axes in panels[:1] if ax is None else panels:
            axes.set_yticks(ranks, map(_text, table.index), fontsize="small")
    else:
        panels[0].set_ylabel(f"Rank by {_text(table.columns[0])}")
    _title(ax, figure, f"Effects of {_text(group)}, with {100 * level:g}% intervals")
    return figure


def effect_pairs(
    fit: "Fit",
    group: str | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    size: str | None = None,
    labels: int = 10,
    ax: Any = None,
) -> "Figure":
    """Two dimensions of a group against each other, with a third as the points' size.

    Those not named are the group's first unused ones: for the joint sports model, offence, defence and
    the propensity to win. `labels` levels are named: the largest points, or else the most outlying.
    """
    group, table = _effects_of(fit, group)
    for name in (x, y, size):
        if name is not None and name not in table:
            raise InputError(
                f"The group {group!r} has no dimension {name!r}. {suggestion(name, table.columns)}"
            )
    if not isinstance(labels, Integral) or labels < 0:
        raise InputError(f"labels must be the number of levels to name, not {labels!r}.")
    unused = (name for name in table if name not in (x, y, size))
    x, y, size = [name or next(unused, None) for name in (x, y, size)]
    if x is None or y is None:
        raise InputError(f"The group {group!r} has too few dimensions for a pair. Use plot.effects.")
    figure, (axes,) = _panels(ax, 1, 7.5, 6)
    scores = ((table - table.mean()) / table.std().replace(0, 1)).reset_index(drop=True)
    prominence = np.hypot(scores[x], scores[y]) if size is None else scores[size]
    share = (prominence - prominence.min()) / (np.ptp(prominence) or 1.0)
    areas = np.full(len(table), 30.0) if size is None else (3 + 13 * share.to_numpy()) ** 2
    axes.scatter(table[x], table[y], s=areas, alpha=0.55, edgecolors="white", linewidths=0.5)
    axes.axhline(0, **_GUIDE)
    axes.axvline(0, **_GUIDE)
    axes.margins(0.12)
    title = f"Effects of {_text(group)}" + ("" if size is None else f"; point size grows with {_text(size)}")
    axes.set(xlabel=_text(x), ylabel=_text(y), title=title)
    named = prominence.nlargest(labels).index
    _name_points(axes, table[[x, y]].iloc[named], np.sqrt(areas[named]) / 2)
    return figure


def convergence(fit: "Fit", *, ax: Any = None) -> "Figure":
    """The log-likelihood and the distance to the root of the score at each iteration, by stage."""
    history = fit.history
    figure, (loglik, distance) = _panels(ax, 2, 4.5, 3.4)
    for stage, steps in history.groupby("stage", sort=False):
        loglik.plot(steps.index, steps.loglik, "o-", markersize=3, label=stage)
        distance.semilogy(steps.index, steps.distance.where(steps.distance > 0), "o-", markersize=3)
    loglik.set(xlabel="Iteration", ylabel="Log-likelihood")
    loglik.ticklabel_format(axis="y", useOffset=False)
    loglik.legend(frameon=False)
    distance.set(xlabel="Iteration", ylabel="Standard errors to go")
    for axes in (loglik, distance):
        axes.locator_params(axis="x", integer=True)
    _title(ax, figure, f"{fit.method}: {'converged' if fit.converged else 'NOT converged'}")
    return figure


def residuals(fit: "Fit", kind: str = "quantile", *, response: str | None = None, ax: Any = None) -> "Figure":
    """For each response or entry, residuals against the linear predictor, and their normal quantile plot.

    Under a true model, each ordered quantile residual lies within the band 19 times in 20.
    """
    from scipy.special import betaincinv, ndtri

    found = [
        (name, fit.predict(response=owner, scale="link").to_numpy(), column.to_numpy())
        for owner in chosen_responses(record_of(fit).design, response)
        for name, column in pd.DataFrame(fit.residuals(kind, response=owner))
        .dropna(axis=1, how="all")
        .items()
    ]
    figure, panels = _panels(ax, 2 * len(found), 4.5, 3.4, across=2)
    for (name, link, values), trend, quantiles in zip(found, panels[::2], panels[1::2], strict=True):
        known = np.isfinite(values)
        eta, values = link.reshape(len(values), -1)[known, 0], values[known]  # a multinomial's first link
        dots: dict[str, Any] = {"markersize": 4, "markeredgewidth": 0, "rasterized": len(values) > 5000}
        trend.plot(eta, values, "o", alpha=float(np.clip(500 / len(values), 0.05, 0.6)), **dots)
        bins = np.array_split(np.argsort(eta, kind="stable"), int(np.clip(len(eta) // 25, 1, 15)))
        trend.plot(
            [eta[rows].mean() for rows in bins], [values[rows].mean() for rows in bins], ".-", color="C3"
        )
        trend.axhline(0, **_GUIDE)
        trend.set(title=_text(name), xlabel="Linear predictor", ylabel=f"{kind.capitalize()} residual")
        expected = ndtri((np.arange(len(values)) + 0.5) / len(values))
        quantiles.plot(expected, np.sort(values), "o", **dots)
        if kind == "quantile":
            ranks = np.unique(np.searchsorted(expected, np.linspace(expected[0], expected[-1], 200)))
            band = (ndtri(betaincinv(ranks + 1, len(values) - ranks, share)) for share in (0.025, 0.975))
            quantiles.fill_between(expected[ranks], *band, color="0.88", linewidth=0, zorder=0)
        quantiles.axline((0, 0), slope=values.std() if kind == "response" else 1, **_GUIDE)
        quantiles.set(title=_text(name), xlabel="Normal quantile", ylabel="Ordered residual")
    return figure


def profile(table: pd.DataFrame, *, level: float = 0.95, ax: Any = None) -> "Figure":
    """The signed root deviance of each parameter in `fit.profile()`. A straight line is Wald's assumption."""
    if not isinstance(table, pd.DataFrame) or table.empty or {"parameter", "value", "zeta"} - set(table):
        raise InputError("plot.profile takes the table that fit.profile() returns.")
    z, curves = normal_critical_value(level), table.groupby("parameter", sort=False)
    figure, panels = _panels(ax, len(curves), 3.2, 3, sharey=True)
    for axes, (name, curve) in zip(panels, curves, strict=True):
        curve = curve.sort_values("value")
        axes.plot(curve["value"], curve["zeta"], "o-", markersize=3)
        for height in (-z, 0, z):
            axes.axhline(height, **_GUIDE)
        _label_x(axes, name)
    panels[0].set_ylabel("Signed root deviance")
    _title(ax, figure, f"Profiles, with {100 * level:g}% limits")
    return figure


def marginal_means(table: pd.DataFrame, *, ax: Any = None) -> "Figure":
    """An effect plot of `fit.marginal_means()`: its last factor across, and lines for the others.

    A number with over eight values gets a curve and a band. It also draws the table from `fit.pairwise`.
    """
    if not isinstance(table, pd.DataFrame) or table.empty or {"estimate", "lower", "upper"} - set(table):
        raise InputError("plot.marginal_means takes the table that fit.marginal_means() returns.")
    figure, (axes,) = _panels(ax, 1, 5.5, 3.8)
    across, others = table.index.get_level_values(-1), table.index.names[:-1]
    keys = [label[:-1] for label in table.index] if others else [()] * len(table)
    lines = [(key, table[[other == key for other in keys]]) for key in dict.fromkeys(keys)]
    levels = across.unique()
    is_curve = pd.api.types.is_numeric_dtype(levels) and len(levels) > 8
    for index, (label, line) in enumerate(lines):
        x = line.index.get_level_values(-1)
        style: dict[str, Any] = {"color": f"C{index}", "label": _text(label)}
        if is_curve:
            axes.plot(x, line.estimate, **style)
            axes.fill_between(x, line.lower, line.upper, color=f"C{index}", alpha=0.2, linewidth=0)
        else:
            places = levels.get_indexer(x) + (index - (len(lines) - 1) / 2) * min(0.12, 0.6 / len(lines))
            reach = np.abs([line.estimate - line.lower, line.upper - line.estimate])
            fmt = "o-" if others and "p_value" not in table else "o"
            axes.errorbar(places, line.estimate, reach, fmt=fmt, capsize=3, linewidth=1, **style)
    if not is_curve:
        names = [f"{level:g}" if isinstance(level, float) else _text(level) for level in levels]
        is_crowded = len(names) * (max(map(len, names)) + 2) > 0.11 * axes.bbox.width * 100 / figure.dpi
        axes.set_xticks(range(len(names)), names, rotation=90 if is_crowded else 0)
        axes.set_xlim(-0.5, len(names) - 0.5)
    measure = table.attrs.get("measure", "estimate")
    if measure != "estimate":
        axes.axhline(float(measure != "difference"), color="0.6", linewidth=0.8, zorder=0)
    axes.set(xlabel=_text(across.name or ""), ylabel=measure.replace("_", " ").capitalize())
    if others:
        axes.legend(title=_text(tuple(others)), frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
    return figure


def _title(ax: Any, figure: "Figure", text: str) -> None:
    """A user's own figure keeps its title."""
    if ax is None:
        figure.suptitle(text)


def _label_x(axes: "Axes", name: Any) -> None:
    """A wrapped label and few ticks, to suit a narrow panel."""
    axes.set_xlabel(textwrap.fill(_text(name), 32))
    axes.locator_params(axis="x", nbins=4)
    axes.ticklabel_format(axis="x", scilimits=(-3, 4))


def _panels(
    ax: Any, count: int, width: float, height: float, *, across: int = _PANELS_ACROSS, sharey: bool = False
) -> tuple["Figure", list["Axes"]]:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("jaxglmm.plot needs matplotlib. Install it, or the extra jaxglmm[plot].") from error
    if ax is not None:
        given = list(np.ravel(np.array(ax, dtype=object)))
        if len(given) != count or not all(isinstance(axes, pyplot.Axes) for axes in given):
            raise InputError(f"This plot has {count} panel{'s' * (count > 1)}, so ax= needs that many Axes.")
        return given[0].figure.figure, given
    rows = -(-count // across)
    columns = -(-count // rows)
    figure, grid = pyplot.subplots(
        rows, columns, figsize=(width * columns + 0.8, height * rows), sharey=sharey, squeeze=False,
        layout="constrained",
    )  # fmt: skip
    for spare in grid.flat[count:]:
        spare.remove()
    return figure, list(grid.flat[:count])


def _name_points(axes: "Axes", points: pd.DataFrame, radii: np.ndarray) -> None:
    """Each name goes to the nearest place in the panel where it covers no earlier name and no named point."""
    from matplotlib.transforms import Bbox

    axes.figure.canvas.draw()  # settles the layout, so that the names can be measured
    pixels, centres = axes.figure.dpi / 72, axes.transData.transform(points.to_numpy())
    taken = [
        Bbox([centre - radius, centre + radius])
        for centre, radius in zip(centres, 0.7 * pixels * radii, strict=True)
    ]
    sides = [(0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (-1, 1), (1, -1), (-1, -1)]
    for (label, x, y), radius in zip(points.itertuples(name=None), radii + 2, strict=True):
        name = axes.annotate(_text(label), (x, y), (0, 0), textcoords="offset points", fontsize="small")
        name.set_in_layout(False)
        for gap, (right, up) in product(range(0, 100, 12), sides):
            horizontal, vertical = ("center", "left", "right")[right], ("center", "bottom", "top")[up]
            name.set(position=(right * (radius + gap), up * (radius + gap)), ha=horizontal, va=vertical)
            box = name.get_window_extent().padded(1)
            if not box.count_overlaps(taken) and all(axes.bbox.contains(*corner) for corner in box.corners()):
                break
        else:
            name.remove()
            continue
        taken.append(box)
        if gap:
            line = {"arrowstyle": "-", "color": "0.55", "linewidth": 0.6, "shrinkB": radius - 2}
            axes.annotate("", (x, y), name.get_position(), textcoords="offset points", arrowprops=line)


def _effects_of(fit: "Fit", group: str | None) -> tuple[str, pd.DataFrame]:
    tables = fit.effects
    if group is None and len(tables) == 1:
        return next(iter(tables.items()))
    if group is None:
        raise InputError(f"Name a group. {suggestion('', tables)}")
    if group not in tables:
        raise InputError(f"The model has no group {group!r}. {suggestion(str(group), tables)}")
    return group, tables[group]


def _text(label: Any) -> str:
    """Matplotlib would read what lies between two dollar signs as mathematics."""
    return ":".join(map(str, label if isinstance(label, tuple) else [label])).replace("$", r"\$")
