"""What `ensemble` promises beyond the law: which path is which, and how it runs."""

import _thread
import signal
import subprocess
import sys
import threading

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    KEY,
    Counter,
    assert_poisson,
    both_loops,
    by_ensemble,
    by_simulate,
    through_xla,
)

import pdmpjax as px

RUN = dict(t1=6.0, ts=np.linspace(0, 6, 7), save_jumps=True, max_jumps=32)


def assert_same_paths(a, b, rtol=1e-9):
    for name in ("xc", "xd", "t_final", "xc_final", "n_jumps", "jumps", "status"):
        leaves = (jax.tree.leaves(getattr(paths, name)) for paths in (a, b))
        for x, y in zip(*leaves, strict=True):
            np.testing.assert_allclose(x, y, rtol=rtol, atol=rtol)


@pytest.mark.long
def test_a_path_depends_on_its_key_and_index_alone():
    model = px.catalog.Gene()
    many = by_ensemble(model, n_paths=700, **RUN)
    assert len(np.unique(many.xc_final[:, 0])) > 690
    few = many.path(slice(37))
    assert_same_paths(by_ensemble(model, n_paths=37, lanes=3, **RUN), few)
    assert_same_paths(by_simulate(model, n_paths=37, **RUN), few)
    assert_same_paths(
        eqx.filter_jit(lambda m: by_ensemble(m, n_paths=37, **RUN))(model), few
    )
    one = jax.jit(lambda key: px.simulate(model, key=key, **RUN))(
        jax.random.fold_in(KEY, 699)
    )
    assert_same_paths(one, many.path(699))


@pytest.mark.long
def test_sweeps_match_vmap_over_parameters_and_states():
    rates, starts = jnp.linspace(0.5, 2, 9), jnp.arange(9.0)
    draws = np.random.default_rng(0).exponential(size=(9, 32))

    def one(rate, start, draws, i):
        model = px.catalog.TwoStateGene(on_rate=rate)
        key = jax.random.fold_in(KEY, i)
        return px.simulate(model, start, 0, key=key, exponentials=draws, **RUN)

    mapped = jax.vmap(one)(rates, starts, draws, jnp.arange(9))
    model = px.catalog.TwoStateGene(on_rate=px.PerPath(rates))
    options = dict(n_paths=9, exponentials=draws, lanes=2, **RUN)
    assert_same_paths(by_ensemble(model, px.PerPath(starts), 0, **options), mapped)
    np.testing.assert_array_equal(mapped.xc[:, 0], starts)


@through_xla
def test_a_joint_random_start_and_every_kind_of_key():
    def start(key):
        n = jax.random.poisson(key, 3.0)
        return None, jnp.array([n, n, 0])

    def sample(key):
        return by_ensemble(
            px.catalog.SIR(), start, n_paths=2000, key=key, t1=0
        ).xd_final

    np.testing.assert_array_equal(sample(jax.random.PRNGKey(0)), sample(KEY))
    np.testing.assert_array_equal(sample(np.zeros(2, np.uint32)), sample(KEY))
    states = sample(jax.random.key(0, impl="rbg"))
    np.testing.assert_array_equal(states[:, 0], states[:, 1])
    assert_poisson(states[:, 0], 3)


@pytest.mark.parametrize("loop", ["simulate", "ensemble"])
@pytest.mark.long
def test_new_values_do_not_recompile(loop):
    traces = []

    class Traced(px.catalog.TwoStateGene):
        def flow(self, t, xc, xd):
            traces.append(1)
            return super().flow(t, xc, xd)

    def run(value):
        options = {"n_paths": 40 + int(value)} if loop == "ensemble" else {}
        return getattr(px, loop)(
            Traced(value, np.float64(value), jnp.array(value)),
            value,
            0,
            key=jax.random.key(int(value)),
            t0=-value,
            t1=value,
            ts=[0, value],
            n_jumps=int(100 * value),
            method=px.CHV(rtol=1e-6 * value),
            **options,
        )

    first, count = run(1.0), len(traces)
    assert np.all(run(2.0).t_final == 2) and np.all(first.t_final == 1)
    assert len(traces) == count + 1  # which shows that the program is the same


@jax.jit
def unread(t):
    return 3.0


@pytest.mark.parametrize(
    ("rate", "mean", "is_gillespie"),
    [
        (lambda t, xc, xd: unread(t), 6, True),
        (lambda t, xc, xd: jnp.where(t > 1.5, 6.0, 0), 3, False),
        (lambda t, xc, xd: jnp.floor(jax.lax.stop_gradient(t)), 1, False),
        (lambda t, xc, xd: jax.lax.cond(xd >= 0, lambda: t, lambda: 0.0), 2, False),
    ],
)
@pytest.mark.long
def test_gillespie_is_used_exactly_when_rates_ignore_time(rate, mean, is_gillespie):
    paths = by_ensemble(Counter(rate), None, 0, n_paths=2000, t1=2.0)
    assert (not paths.n_steps.any()) == is_gillespie
    assert_poisson(paths.n_jumps, mean)


@both_loops
def test_without_a_record_memory_does_not_grow_with_the_jumps(run):
    def memory(n_jumps):
        lowered = jax.jit(
            lambda: run(px.catalog.SIR(), n_paths=4, n_jumps=n_jumps)
        ).lower()
        return lowered.compile().memory_analysis().temp_size_in_bytes

    assert memory(10**9) < 200_000


@pytest.fixture
def interruptible():
    """A background job starts with Ctrl-C ignored."""
    old = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, old)


@pytest.mark.usefixtures("interruptible")
def test_ctrl_c_stops_a_run_and_keeps_what_is_finished(monkeypatch, capsys):
    monkeypatch.setattr("pdmpjax._engine.run.progress._QUIET_SECONDS", 0.01)
    rates = jnp.where(jnp.arange(64) % 2 == 0, 1.0, 1e9)
    model = px.catalog.TwoStateGene(px.PerPath(rates), px.PerPath(rates))
    options = dict(n_paths=64, max_jumps=10**8)
    by_ensemble(model, t1=0.0, **options)  # so that the interrupt finds it running
    timer = threading.Timer(2, _thread.interrupt_main)
    timer.start()
    with pytest.raises(KeyboardInterrupt) as caught:
        by_ensemble(model, t1=1.0, **options)
    timer.join()
    status = caught.value.solution.status
    assert np.all(status[1::2] == px.Status.UNFINISHED) and status[0] == px.Status.OK
    assert "/64" in capsys.readouterr().err


def test_importing_changes_no_setting_and_makes_no_array():
    script = """
import sys, diffrax, jax
from jax._src import xla_bridge
before = dict(jax.config.values)
import pdmpjax
assert before == jax.config.values
assert not xla_bridge.backends_are_initialized()
assert not {"matplotlib", "xarray", "libsbml"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
