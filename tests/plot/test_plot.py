import dataclasses
import subprocess
import sys

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import KEY
from matplotlib.figure import Figure

import pdmpjax as px
from pdmpjax import plot

TS = np.linspace(0, 4, 9)
every_plot = pytest.mark.parametrize(
    "draw", [plot.paths, plot.bands, plot.distribution]
)


class Saw(px.PDMP):
    """x grows at speed 1 and is reset at rate 1. The third reset ends the path."""

    def flow(self, t, xc, xd):
        return {"x": 1.0}

    def rates(self, t, xc, xd):
        return np.ones(1)

    def jump(self, t, xc, xd, channel, key):
        return {"x": 0.0}, xd + 1

    def observables(self, t, xc, xd):
        return {"age": xc["x"], "resets": xd}


@pytest.fixture(scope="module")
def run():
    options = {"t1": 4.0, "ts": TS, "n_jumps": 3, "save_jumps": True}
    solution = px.ensemble(Saw(), {"x": 0.0}, 0, key=KEY, n_paths=200, **options)
    return jax.tree.map(np.asarray, solution)


@pytest.fixture
def ax():
    return Figure().subplots()


def failing(run, which):
    status = np.where(which, int(px.Status.BLOW_UP), run.status)
    return dataclasses.replace(run, status=status)


def test_paths_rise_at_speed_one_and_drop_at_their_jumps(run, ax):
    assert plot.paths(run, Saw(), n_paths=20, ax=ax) is ax
    assert (len(ax.lines), ax.get_xlabel(), ax.get_ylabel()) == (20, "time", "age")
    for i, line in enumerate(ax.lines):
        t, x = line.get_data()
        assert (t[0], t[-1]) == (0, run.t_final[i])
        dt, dx = np.diff(t), np.diff(x)
        np.testing.assert_allclose(dx[dt > 0], dt[dt > 0], atol=1e-9)
        jump_times = run.jumps.t[i, : run.n_jumps[i]]
        np.testing.assert_array_equal(t[1:][dx < 0], jump_times)
        if run.n_jumps[i]:
            np.testing.assert_array_equal(t[line.get_markevery()], jump_times)


def test_counts_are_steps_and_stop_where_the_path_does(run, ax):
    plot.paths(dataclasses.replace(run, jumps=None), None, "xd", n_paths=200, ax=ax)
    assert {line.get_drawstyle() for line in ax.lines} == {"steps-post"}
    assert set(np.concatenate([line.get_ydata() for line in ax.lines])) == {0, 1, 2, 3}


def test_overlaid_variables_have_a_colour_and_a_legend_entry_each(run, ax):
    plot.paths(run, Saw(), ["age", "resets"], n_paths=3, ax=ax, lw=3)
    assert [text.get_text() for text in ax.get_legend().texts] == ["age", "resets"]
    assert len({line.get_color() for line in ax.lines}) == 2
    assert {line.get_linewidth() for line in ax.lines} == {3}


def test_a_name_that_begins_with_an_underscore_is_in_the_legend(run, ax):
    class Hidden(Saw):
        def observables(self, t, xc, xd):
            return {"_age": xc["x"], "resets": xd}

    plot.paths(run, Hidden(), ["_age", "resets"], n_paths=3, ax=ax)
    assert [text.get_text() for text in ax.get_legend().texts] == ["_age", "resets"]


def test_bands_are_over_the_paths_that_reached_each_save(run, ax):
    plot.bands(run, Saw(), "resets", levels=[0.8], ax=ax)
    counts = np.where(run.xd < 0, np.nan, run.xd)
    solid, dashed = ax.lines
    every = run.n_saved.min()
    assert dashed.get_linestyle() == "--"
    np.testing.assert_allclose(solid.get_ydata(), counts.mean(0)[:every])
    np.testing.assert_allclose(dashed.get_ydata(), np.nanmean(counts, 0)[every - 1 :])
    outline = ax.collections[0].get_paths()[0].vertices
    for t, ends in zip(TS, np.nanquantile(counts, [0.1, 0.9], 0).T, strict=True):
        drawn = outline[outline[:, 0] == t, 1]
        np.testing.assert_allclose([drawn.min(), drawn.max()], ends)


def test_bars_are_probabilities_among_the_paths_still_running(run, ax):
    plot.distribution(run, Saw(), "resets", t=2.0, ax=ax)
    counts = run.xd[run.t_final >= 2, 4]
    heights = [bar.get_height() for bar in ax.patches]
    np.testing.assert_allclose(heights, np.bincount(counts) / len(counts))
    np.testing.assert_allclose([bar.get_center()[0] for bar in ax.patches], [0, 1, 2])
    assert ax.get_ylabel() == "probability"
    assert f"{len(counts)} of 200" in ax.get_xlabel()


@pytest.mark.parametrize("t", [0.0, 1.0, None])
def test_a_density_has_area_one(run, ax, t):
    plot.distribution(run, t=t, ax=ax)
    area = sum(bar.get_width() * bar.get_height() for bar in ax.patches)
    assert area == pytest.approx(1)
    assert ax.get_xlabel().startswith("xc.x")


@every_plot
def test_failed_paths_are_left_out_with_a_warning(run, draw):
    bad = np.arange(200) % 2 == 0
    with pytest.warns(UserWarning, match="100 of 200 paths.*blows up") as caught:
        got = draw(failing(run, bad), ax=Figure().subplots())
    assert caught[0].filename == __file__
    expected = draw(run.path(~bad), ax=Figure().subplots())
    np.testing.assert_array_equal(got.dataLim, expected.dataLim)
    for mine, theirs in zip(got.lines, expected.lines, strict=True):
        np.testing.assert_array_equal(mine.get_xydata(), theirs.get_xydata())
    with pytest.raises(ValueError, match="No path reached its end"):
        draw(failing(run, True))


@every_plot
def test_one_path_and_mapped_paths_are_drawn_on_a_new_figure(run, draw):
    mapped = dataclasses.replace(run, ts=np.tile(TS, (200, 1)))
    nested = jax.tree.map(lambda x: x.reshape(2, 100, *x.shape[1:]), mapped)
    for solution in (jax.device_put(run.path(0)), mapped, nested):
        ax = draw(solution, Saw())
        assert ax.has_data()
        ax.figure.canvas.draw()
        plt.close(ax.figure)


def test_bad_requests_say_what_to_do_and_open_no_figure(run):
    bare = dataclasses.replace(run, ts=None, xc=None, xd=None, jumps=None)
    for request, message in [
        (lambda: plot.paths(run, Saw(), "x"), "There are: age, resets"),
        (lambda: plot.paths(run, variables="age"), "Pass the model"),
        (lambda: plot.paths(run, n_paths=0), "`n_paths`"),
        (lambda: plot.paths(bare), "save_jumps=True"),
        (lambda: plot.bands(bare), "with `ts`"),
        (lambda: plot.bands(run, levels=[90]), "`levels`"),
        (lambda: plot.distribution(run, t=1.1), "nearest of `ts` is 1.0"),
        (lambda: plot.bands(Saw(), run), "must be a px.Solution"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            request()
    assert not plt.get_fignums()


@every_plot
def test_the_missing_extra_is_named(run, draw, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"pdmpjax\[plot\]"):
        draw(run)


def test_importing_loads_no_extra():
    code = (
        "import sys, pdmpjax.plot, pdmpjax._cli\n"
        "assert not {'matplotlib', 'xarray', 'libsbml'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
