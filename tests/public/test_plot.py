"""Each figure draws the fit's own numbers."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxglmm as jg
from jaxglmm import plot
from tests.saved.league import FORMAT_1

pyplot = pytest.importorskip("matplotlib.pyplot")


@pytest.fixture(scope="module")
def fit():
    yield jg.load(FORMAT_1)
    pyplot.close("all")


def test_effects_are_sorted_named_and_have_intervals(fit):
    table = fit.effects["team"].sort_values("score.offense")
    panels = plot.effects(fit).axes
    assert [label.get_text() for label in panels[0].get_yticklabels()] == list(table.index)
    for axes, name in zip(panels, table, strict=True):
        ends = np.array(axes.collections[0].get_segments())[:, :, 0]
        assert_allclose(ends.mean(1), table[name])
        assert_allclose(np.ptp(ends, axis=1), 2 * 1.959964 * fit.effect_se["team"][name][table.index])


def test_pairs_show_three_dimensions_and_name_the_best(fit):
    table = fit.effects["team"]
    (axes,) = plot.effect_pairs(fit, "team", labels=3).axes
    assert_allclose(axes.collections[0].get_offsets(), table.iloc[:, :2])
    assert list(np.argsort(axes.collections[0].get_sizes())) == list(np.argsort(table.win))
    assert [text.get_text() for text in axes.texts] == list(table.win.nlargest(3).index)
    (axes,) = plot.effect_pairs(fit, "team", x="win").axes
    assert_allclose(axes.collections[0].get_offsets(), table[["win", "score.offense"]])


def test_convergence_shows_every_iteration(fit):
    loglik, distance = plot.convergence(fit).axes
    assert_allclose(np.concatenate([line.get_ydata() for line in loglik.lines]), fit.history.loglik)
    assert_allclose(np.concatenate([line.get_ydata() for line in distance.lines]), fit.history.distance)


def test_residuals_have_two_panels_for_each_response(fit):
    assert [axes.get_title() for axes in plot.residuals(fit).axes] == ["score", "score", "win", "win"]
    trend, quantiles = plot.residuals(fit, "pearson", response="score").axes
    assert_allclose(trend.lines[0].get_xdata(), fit.predict(response="score", scale="link"))
    assert_allclose(quantiles.lines[0].get_ydata(), np.sort(fit.residuals(response="score")))


def test_profiles_have_a_panel_for_each_parameter_whatever_its_name():
    names = ["$a_$", "b", "c", "d", "e"]
    table = pd.DataFrame({"parameter": np.repeat(names, 3), "value": [2, 1, 3] * 5, "zeta": [0, -2, 1] * 5})
    figure = plot.profile(table)
    figure.canvas.draw()
    assert len(figure.axes) == 5
    assert_allclose(figure.axes[4].lines[0].get_xydata(), [[1, -2], [2, 0], [3, 1]])


def test_bad_arguments_are_named(fit):
    for call, message in [
        (lambda: plot.effects(fit, "teams"), "'team'"),
        (lambda: plot.effects(fit, "team", level=95), "level"),
        (lambda: plot.effect_pairs(fit, "team", size="wins"), "'win'"),
        (lambda: plot.profile(fit), r"fit\.profile"),
    ]:
        with pytest.raises(jg.InputError, match=message):
            call()


def test_matplotlib_is_imported_late_and_its_absence_explained(fit, monkeypatch):
    code = "import sys, jaxglmm.plot; assert 'matplotlib' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=FORMAT_1.parents[2])
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"jaxglmm\[plot\]"):
        plot.convergence(fit)


def texts_collide(texts):
    boxes = [text.get_window_extent() for text in texts if text.get_visible() and text.get_text()]
    return any(box.count_overlaps(boxes[:index]) for index, box in enumerate(boxes))


def test_plots_go_on_given_axes_and_no_labels_collide(r_data):
    from matplotlib import pyplot

    fit = jg.fit("Reaction ~ Days + (Days | Subject)", r_data("lme4", "sleepstudy"))
    figure, panels = pyplot.subplots(2, 4, figsize=(13, 7), layout="constrained")
    means = fit.marginal_means("Days", at={"Days": [0, 5]})
    assert jg.plot.marginal_means(means, ax=panels[0, 0]) is figure
    assert panels[0, 0].lines[0].get_ydata().tolist() == means.estimate.tolist()
    jg.plot.residuals(fit, ax=panels[0, 2:])
    jg.plot.profile(fit.profile(["Intercept", "Subject: cor(Intercept, Days)"]), ax=panels[1, :2])
    jg.plot.effects(fit, ax=panels[1, 2:])
    jg.plot.effect_pairs(fit, labels=18, ax=panels[0, 1])
    figure.canvas.draw()
    assert len(panels[0, 1].texts) >= 18 and not texts_collide(panels[0, 1].texts)
    assert not any(texts_collide(axes.get_xticklabels()) for axes in panels.flat)
    with pytest.raises(jg.InputError, match="2 panels"):
        jg.plot.convergence(fit, ax=panels[0, 0])
    pyplot.close(figure)
