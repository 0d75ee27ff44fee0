"""Keeping less: `Record` and `save`."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, STANDARD_ERRORS, Counter, both_loops

import pdmpjax as px

NEURON, GENE = px.catalog.IntegrateAndFire(), px.catalog.TwoStateGene()
TS = np.array([1.0, 2.0, 5.0])


def spikes(**options):
    return px.Record(only=lambda kind, _: kind == px.JumpKind.BOUNDARY, **options)


def less(run=px.ensemble, size=16, **options):
    return run(
        NEURON,
        key=KEY,
        n_paths=40,
        t1=5.0,
        ts=TS,
        save=lambda t, xc, xd: {"shifted": xc + t, "odd": xd % 2},
        save_jumps=spikes(states=False, size=size),
        **options,
    )


@both_loops
def test_what_is_kept_is_part_of_the_whole(run):
    whole = run(NEURON, key=KEY, n_paths=40, t1=5.0, ts=TS, save_jumps=True)
    part = less(run)
    assert part.xc is None and part.xd is None and part.jumps.xc_after is None
    assert part.jumps.t.shape == (40, 16)
    np.testing.assert_allclose(part.saved["shifted"], whole.xc + TS, 1e-9)
    np.testing.assert_array_equal(part.saved["odd"], whole.xd % 2)
    np.testing.assert_array_equal((part.jumps.kind >= 0).sum(1), whole.xd_final)
    wanted = whole.jumps.t[whole.jumps.kind == px.JumpKind.BOUNDARY]
    np.testing.assert_allclose(part.jumps.t[part.jumps.kind >= 0], wanted, 1e-9)


def test_tables_files_and_plots(tmp_path):
    part = less()
    frame = part.jumps_to_dataframe(NEURON)
    assert list(frame) == ["path", "time", "channel", "kind"]
    assert len(frame) == part.xd_final.sum()
    np.testing.assert_array_equal(part.to_xarray(NEURON).odd, part.saved["odd"])
    part.to_csv(tmp_path / "part.csv")
    assert (tmp_path / "part.csv").read_text().startswith("path,time,odd,shifted,")
    part.save(path := tmp_path / "part.npz")
    assert json.loads(str(np.load(path)["header"]))["version"] == 4
    again = px.Solution.load(path, like=NEURON.initial_state())
    jax.tree.map(np.testing.assert_array_equal, again, part)
    ticks = px.plot.raster(part).lines[0]
    np.testing.assert_array_equal(ticks.get_data(), [frame.time, frame.path])
    line = px.plot.paths(part, NEURON, "shifted").lines[0]
    np.testing.assert_array_equal(line.get_ydata(), part.saved["shifted"][0])
    assert px.plot.bands(part, NEURON).get_ylabel() == "odd"
    for t in (None, 5.0):
        assert (
            px.plot.distribution(part, NEURON, "odd", t=t).get_xlabel()
            == "odd at t = 5"
        )
    with pytest.raises(ValueError, match="states=True"):
        part.variables(at="after_jumps")
    with pytest.raises(ValueError, match="leaves out jumps"):
        px.log_likelihood(NEURON, jumps=part)
    jax.tree.map(np.testing.assert_array_equal, less(checkpoint=tmp_path / "a"), part)


def test_a_full_record_fails_by_name():
    part = less(size=1, throw=False)
    expected = np.where(less().xd_final > 1, px.Status.RECORD_FULL, px.Status.OK)
    np.testing.assert_array_equal(part.status, expected)
    assert 0 < part.ok.sum() < 40


def test_jumps_that_are_not_kept_are_not_limited_by_the_record():
    model = Counter(lambda t, xc, xd: jnp.array([1e4, 3.0]))
    rare = px.Record(only=lambda _, channel: channel == 1)
    path = px.simulate(model, None, 0, key=KEY, t1=2.0, save_jumps=rare)
    assert path.n_jumps > 19_000
    assert set(path.jumps.channel.tolist()) == {-1, 1}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"save": lambda t, xc, xd: xc}, "give those too"),
        ({"ts": TS, "save": lambda xc: xc}, r"function of \(t, xc, xd\)"),
        ({"ts": TS, "save": lambda t, xc, xd: None}, "must return an array"),
        ({"save_jumps": lambda kind, channel: True}, r"px.Record\(only"),
        ({"save_jumps": px.Record(size=1.5)}, "whole number"),
        ({"save_jumps": px.Record(lambda kind, channel: channel)}, "one bool"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(TypeError, match=message):
        px.simulate(GENE, key=KEY, t1=5.0, **options)


def mean_saved(save, **fields):
    model = px.catalog.TwoStateGene(**fields)
    run = dict(key=KEY, n_paths=20_000, t1=1.0, ts=[1.0], save=save)
    return px.expectation(lambda path: path.saved[0], model, **run)


@pytest.mark.long
def test_gradients_pass_through_save_and_refuse_its_steps():
    def exact(x):
        on, gain = x
        total = on + 2
        rise = 1 - jnp.exp(-1.0) - (jnp.exp(-1.0) - jnp.exp(-total)) / (total - 1)
        return gain * 10 * on / total * rise

    point = jnp.array([1.0, 3.0])
    found = px.estimate_gradient(
        lambda x: mean_saved(lambda t, xc, xd: x[1] * xc, on_rate=x[0]), point
    )
    miss = np.abs(found.mean - jax.grad(exact)(point))
    assert np.all(miss < STANDARD_ERRORS * found.stderr)
    with pytest.raises(px.SimulationError, match="has a step"):
        jax.grad(lambda x: mean_saved(lambda t, xc, xd: xc > 2, production=x).mean)(9.0)
