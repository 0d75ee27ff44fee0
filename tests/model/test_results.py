import collections
import dataclasses
import json
import pathlib
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import KEY
from IPython.core.formatters import DisplayFormatter

import pdmpjax as px

NAN, GONE = np.nan, np.iinfo(np.int64).min
Pair = collections.namedtuple("Pair", "right left")


class Cell(eqx.Module):
    volume: jax.Array
    pools: tuple
    label: str = eqx.field(static=True, default="cell")


class Named(px.PDMP):
    scale: float = 2.0

    def observables(self, t, xc, xd):
        return {"scaled": self.scale * xc["v"] + t, "count": xd.left, "time": xc["u"]}


def written_out(xc=lambda x: {"v": x, "u": np.stack([x, -x], -1)}):
    """Two paths, of which the second fails. tests/data holds this solution."""

    def state(x, n):
        return xc(np.array(x)), Pair(right=[np.array(n) > 0, None], left=np.array(n))

    def counts(*values):
        return np.array(values, np.int32)

    jumps = px.Jumps(
        np.array([[0.25, 1.5], [0.5, NAN]]),
        counts([1, 0], [0, -1]),
        counts([0, 1], [0, -1]),
        *state([[0.2, 0.5], [0.7, NAN]], [[0, 1], [0, GONE]]),
        *state([[0.3, 0.6], [0.8, NAN]], [[1, 2], [1, GONE]]),
    )
    solution = px.Solution(
        np.array([0.0, 1.0, 2.0]),
        *state([[0.1, 0.4, 1 / 3], [0.1, 0.9, NAN]], [[0, 1, 2], [0, 1, GONE]]),
        counts(3, 2),
        np.array([2.0, 1.25]),
        *state([1 / 3, NAN], [2, GONE]),
        counts(2, 1),
        jumps,
        counts(0, 2),
        counts(9, 5),
        counts(1, 0),
        counts(0, 0),
    )
    return jax.device_put(solution)


def assert_same_leaves(got, expected):
    pairs = zip(*map(jax.tree.leaves_with_path, (got, expected)), strict=True)
    for (where, leaf), (expected_where, expected_leaf) in pairs:
        assert where == expected_where
        np.testing.assert_array_equal(leaf, np.asarray(expected_leaf), strict=True)


@pytest.fixture
def file(tmp_path):
    written_out().save(tmp_path / "run.npz")
    return tmp_path / "run.npz"


def test_variables_are_the_parts_of_the_state_without_a_model():
    named = written_out().variables()
    assert list(named) == ["xc.u[0]", "xc.u[1]", "xc.v", "xd.right.0", "xd.left"]
    np.testing.assert_array_equal(named["xd.left"], [[0, 1, 2], [0, 1, NAN]])
    np.testing.assert_array_equal(named["xd.right.0"], [[0, 1, 1], [0, 1, NAN]])
    assert written_out().path(0).variables()["xd.left"].dtype == np.int64


@pytest.mark.parametrize(
    ("at", "scaled"),
    [
        ("saves", [[0.2, 1.8, 8 / 3], [0.2, 2.8, NAN]]),
        ("end", [8 / 3, NAN]),
        ("before_jumps", [[0.65, 2.5], [1.9, NAN]]),
        ("after_jumps", [[0.85, 2.7], [2.1, NAN]]),
    ],
)
def test_variables_are_the_observables_in_their_order(at, scaled):
    named = written_out().variables(Named(), at=at)
    assert list(named) == ["scaled", "count", "time[0]", "time[1]"]
    np.testing.assert_allclose(named["scaled"], scaled)
    np.testing.assert_array_equal(np.isnan(named["count"]), np.isnan(scaled))


def test_what_is_missing_is_named():
    bare = dataclasses.replace(written_out(), ts=None, xc=None, xd=None, jumps=None)
    with pytest.raises(ValueError, match="with `ts`"):
        bare.variables()
    with pytest.raises(ValueError, match="save_jumps=True"):
        bare.jumps_to_dataframe()
    with pytest.raises(ValueError, match="`at` must be"):
        bare.variables(at="start")
    with pytest.raises(TypeError, match="`model` must be"):
        bare.to_xarray(Named)
    assert "time" not in bare.to_xarray().dims


def test_xarray_has_names_and_coordinates():
    data = written_out().to_xarray(Named())
    assert data.scaled.dims == ("path", "time")
    assert data.scaled.sel(path=1, time=1.0) == 2.8
    assert np.isnan(data["count"].sel(path=1, time=2.0))
    assert data.time_.shape == (2, 3, 2)  # the coordinate keeps the name "time"
    np.testing.assert_array_equal(data.count_final, [2, NAN])
    np.testing.assert_array_equal(data.ok, [True, False])
    assert written_out().path(0).to_xarray(Named()).scaled.dims == ("time",)


def test_xarray_takes_the_axes_of_nested_vmaps():
    ts = np.broadcast_to([0.0, 1.0, 2.0], (2, 3))
    mapped = dataclasses.replace(written_out(), ts=ts)
    nested = jax.tree.map(lambda x: np.stack([x] * 4), mapped)
    assert nested.to_xarray()["xc.v"].dims == ("path_0", "path_1", "time")
    assert list(nested.jumps_to_dataframe())[:3] == ["path_0", "path_1", "time"]
    apart = dataclasses.replace(mapped, ts=ts * [[1], [2]]).to_xarray()
    assert apart["xc.v"].dims == apart.time.dims == ("path", "save")


def test_the_dataframe_has_a_row_per_jump():
    table = written_out().jumps_to_dataframe(Named())
    assert table.path.tolist() == [0, 0, 1]
    assert table.time.tolist() == [0.25, 1.5, 0.5]
    assert table.channel.tolist() == [1, 0, 0]
    assert table.kind.tolist() == ["RANDOM", "BOUNDARY", "RANDOM"]
    assert table.count_after.dtype == np.int64
    assert (table.count_after - table.count_before).tolist() == [1, 1, 1]


def test_the_csv_has_only_what_was_reached_to_the_last_digit(tmp_path):
    written_out().to_csv(tmp_path / "run.csv")
    assert (tmp_path / "run.csv").read_text().splitlines() == [
        "path,time,xc.u[0],xc.u[1],xc.v,xd.right.0,xd.left,status,format_version",
        "0,0.0,0.1,-0.1,0.1,False,0,OK,1",
        "0,1.0,0.4,-0.4,0.4,True,1,OK,1",
        f"0,2.0,{1 / 3},{-1 / 3},{1 / 3},True,2,OK,1",
        "1,0.0,0.1,-0.1,0.1,False,0,NEGATIVE_RATE,1",
        "1,1.0,0.9,-0.9,0.9,True,1,NEGATIVE_RATE,1",
    ]
    dataclasses.replace(written_out(), ts=None).to_csv(tmp_path / "end.csv", Named())
    assert pd.read_csv(tmp_path / "end.csv")["count"].tolist() == [2]


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(ImportError, match=r"pdmpjax\[xarray\]"):
        written_out().to_xarray()


def test_a_real_run_goes_through_every_format(tmp_path):
    model = px.catalog.TCP()
    options = {"t1": 3.0, "ts": [0.0, 1.5, 3.0], "save_jumps": True, "max_jumps": 4}
    run = px.ensemble(model, key=KEY, n_paths=50, throw=False, **options)
    assert 0 < run.ok.sum() < 50
    run.save(tmp_path / "run")
    loaded = px.Solution.load(tmp_path / "run")
    assert_same_leaves(loaded, run)
    assert isinstance(loaded.xc, jax.Array)
    jumps = loaded.jumps_to_dataframe(model)
    assert len(jumps) == run.n_jumps.sum()
    np.testing.assert_array_equal(jumps.window_after, jumps.window_before / 2)
    np.testing.assert_array_equal(loaded.to_xarray(model).window, run.xc)


def test_the_summary_is_the_same_in_a_terminal_and_a_notebook():
    text = repr(written_out())
    assert text.startswith("Solution: 2 paths")
    assert "Path 1 failed at t = 1.25. A rate is negative." in text
    assert DisplayFormatter().format(written_out())[0] == {"text/plain": text}


def test_the_summary_says_why_there_are_no_saves():
    unsaved = dataclasses.replace(written_out(), ts=None, xc=None, xd=None)
    assert "not saved: give `ts`" in repr(unsaved)


def test_a_file_of_the_first_format_opens():
    """This file must never be written again: it stands for the files users have."""
    old = px.Solution.load(
        pathlib.Path(__file__).parents[1] / "data" / "solution-v1.npz"
    )
    assert_same_leaves(old, written_out())
    assert px.Status(int(old.status[1])) == px.Status.NEGATIVE_RATE


@pytest.mark.parametrize(
    "xc",
    [
        lambda x: x.astype(np.float32),
        lambda x: None,
        lambda x: ((), [x, (x, None)], {}),
        lambda x: {2: x, 10: {"a/b": x, "": x}},
    ],
)
def test_builtin_containers_come_back_whole(tmp_path, xc):
    saved = written_out(xc)
    saved.save(tmp_path / "run.npz")
    loaded = px.Solution.load(tmp_path / "run.npz")
    assert_same_leaves(loaded, saved)
    assert jax.tree.structure(loaded.xc) == jax.tree.structure(saved.xc)


def test_classes_come_back_as_stand_ins_or_as_themselves(tmp_path):
    saved = written_out(lambda x: Cell(x, (x, Pair(x, -x))))
    saved.save(tmp_path / "run.npz")
    loaded = px.Solution.load(tmp_path / "run.npz")
    np.testing.assert_array_equal(loaded.xc.pools[1].left, -saved.xc.volume)
    assert type(loaded.xc) is type(loaded.xc_final)
    like = saved.xc_final, saved.xd_final
    whole = px.Solution.load(tmp_path / "run.npz", like=like)
    assert jax.tree.structure(whole) == jax.tree.structure(saved)
    assert_same_leaves(whole, saved)
    for wrong in [({"v": 0.0}, like[1]), (like[0], 0), (like[0], None)]:
        with pytest.raises(ValueError, match="`like`"):
            px.Solution.load(tmp_path / "run.npz", like=wrong)


def test_float64_survives_when_jax_is_in_float32(file):
    expected = jax.tree.map(np.asarray, written_out())
    with jax.enable_x64(False):
        loaded = px.Solution.load(file)
        assert_same_leaves(loaded, expected)
        assert loaded.path(0).variables(Named(), at="end")["scaled"] == 2 / 3 + 2
        assert "2 paths" in repr(loaded)


def test_a_failed_write_keeps_the_old_file(file, monkeypatch):
    def full(target, **arrays):
        target.write(b"PK half")
        raise OSError("No space left on device")

    before = file.read_bytes()
    monkeypatch.setattr(np, "savez", full)
    with pytest.raises(OSError, match="No space"):
        written_out().save(file)
    assert file.read_bytes() == before
    assert list(file.parent.iterdir()) == [file]


def test_what_cannot_be_written_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"nowhere.run\.npz"):
        written_out().save(tmp_path / "nowhere" / "run.npz")
    with pytest.raises(OSError, match="not a regular file"):
        written_out().save(tmp_path)
    with pytest.raises(TypeError, match="bfloat16"):
        written_out(lambda x: jnp.asarray(x, jnp.bfloat16)).save(tmp_path / "run.npz")


def test_damage_is_reported_or_harmless(file):
    sound, expected = file.read_bytes(), written_out()
    for place in range(0, len(sound), 151):
        file.write_bytes(sound[:place])
        with pytest.raises(ValueError, match="damaged"):
            px.Solution.load(file)
        file.write_bytes(sound[:place] + bytes([sound[place] ^ 4]) + sound[place + 1 :])
        try:
            assert_same_leaves(px.Solution.load(file), expected)
        except ValueError as error:
            assert "damaged" in str(error)


def test_newer_foreign_and_pickled_files_are_refused(file):
    with np.load(file) as stored:
        arrays = dict(stored)
    header = json.loads(str(arrays["header"])) | {"version": 99}
    np.savez(file, **arrays | {"header": json.dumps(header)})
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        px.Solution.load(file)
    np.savez(file, **arrays | {"ts": np.array([{}], object)})
    with pytest.raises(ValueError, match="allow_pickle=False"):
        px.Solution.load(file)
    np.savez(file, x=[1])
    with pytest.raises(ValueError, match="no pdmpjax header"):
        px.Solution.load(file)


def test_a_name_like_a_formula_stays_text_in_a_csv_file(tmp_path):
    class Odd(px.PDMP):
        def observables(self, t, xc, xd):
            return dict.fromkeys(["=1+1", "-x", "a;=2"], xc["v"])

    written_out().to_csv(tmp_path / "run.csv", Odd())
    header = (tmp_path / "run.csv").read_text().splitlines()[0]
    assert all(f'"{name}"' in header for name in ("'=1+1", "'-x", "a;=2"))


def test_arrays_that_disagree_in_size_are_refused(tmp_path):
    written_out().save(tmp_path / "run.npz")
    with np.load(tmp_path / "run.npz") as stored:
        arrays = dict(stored)
    for name in arrays.keys() - {"header"}:
        for axis in range(arrays[name].ndim):
            cut = np.delete(arrays[name], 0, axis)
            np.savez(tmp_path / "cut.npz", **arrays | {name: cut})
            with pytest.raises(ValueError, match="disagree in size"):
                px.Solution.load(tmp_path / "cut.npz")
