"""The kernels of a GPU, run on this CPU a thread at a time, give the CPU's paths."""

import _thread
import signal
import subprocess
import sys
import threading

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from emulation import emulated_gpu
from helpers import KEY, both_precisions, long

import pdmpjax as px
from pdmpjax._compilers.native import call, kernel
from pdmpjax._engine.run import threads

GENE, TS = px.catalog.TwoStateGene, np.arange(1.0, 4)
COUNTS = np.random.default_rng(0).poisson(3, (5, len(TS)))
OBSERVED = dict(key=KEY, observe=lambda t, xc, xd: px.noise.Poisson(xc + 0.1))


def paths(make, **options):
    def run():
        found = px.ensemble(make(), key=KEY, n_paths=100, **options)
        return found.n_jumps, found.xc, found.xd, found.xc_final, found.jumps

    return run


def mean(rate):
    run = dict(key=KEY, n_paths=200, t1=2.0)
    return px.expectation(lambda path: path.xc, GENE(rate), ts=[1.0], **run).mean[0]


def likelihood(rate):
    return px.particle_filter(GENE(rate), ts=TS, data=COUNTS[0], **OBSERVED).ess


def fitted(data, **options):
    found = px.fit(
        GENE(), data=data, steps=2, train="production", **OBSERVED, **options
    )
    return found.losses, found.sample(key=KEY, n_paths=10)


RUNS = {
    "record": paths(px.catalog.IntegrateAndFire, t1=9.0, ts=TS, save_jumps=True),
    "no flow": paths(px.catalog.SIR, t1=250.0),
    "dense saves": paths(px.catalog.Gene, t1=9.0, ts=np.linspace(0, 9, 400)),
    "stiff": paths(
        px.catalog.MorrisLecar, t1=30.0, method=px.CHV(solver=diffrax.Kvaerno5())
    ),
    "channels": paths(px.catalog.HodgkinHuxley, t1=1.0),
    "vector": paths(px.catalog.Hawkes, t1=3.0),
    "delays": paths(px.catalog.DelayedDegradation, t1=5.0),
    "sweep": paths(lambda: GENE(px.PerPath(np.linspace(1, 2, 100))), t1=3.0),
    "jit": lambda: jax.jit(
        paths(px.catalog.MorrisLecar, t1=40.0, ts=np.arange(40.0))
    )(),
    "vmap": lambda: jax.vmap(lambda key: px.simulate(GENE(), key=key, t1=3, ts=TS).xc)(
        jax.random.split(KEY, 70)
    ),
    "tangents": lambda: jax.grad(mean)(1.0),
    "tangents under vmap": lambda: jax.jit(jax.vmap(jax.grad(mean)))(
        jnp.arange(1.0, 3)
    ),
    "summarize": lambda: (
        px.summarize(
            lambda path: path.xc_final,
            GENE(),
            key=KEY,
            n_paths=300,
            t1=1,
            batch_size=128,
        ).mean
    ),
    "stationary": lambda: px.stationary(GENE(), key=KEY, n_paths=100).xc_final,
    "filter": lambda: likelihood(1.0),
    "smooth": lambda: (
        px.particle_filter(
            GENE(), data=px.TimeSeries(COUNTS, ts=TS), n_particles=128, **OBSERVED
        )
        .smooth(key=KEY, n_paths=8)
        .xc
    ),
    "probability": lambda: (
        px.probability(
            px.catalog.SIR(), key=KEY, score=lambda t, xc, xd: xd[1], level=6, t1=5.0
        ).mean
    ),
    "fit": lambda: fitted(COUNTS, ts=TS),
    "fit of series": lambda: fitted(px.TimeSeries(COUNTS, ts=TS), n_paths=256),
}
QUICK = "record", "tangents"


@pytest.mark.filterwarnings("ignore:The fit")
@pytest.mark.parametrize("name", [x if x in QUICK else long(x) for x in RUNS])
def test_a_verb_gives_what_it_gives_on_a_cpu(name):
    wanted = RUNS[name]()
    with emulated_gpu() as kernels:
        found = RUNS[name]()
    assert kernels
    for a, b in zip(*map(jax.tree.leaves, (found, wanted)), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-7, atol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("name", ["record", "no flow", "stiff", "jit"])
def test_in_float32_nearly_every_path_is_the_same(name):
    """There a rounding can tip a jump over the end, or into the next channel."""
    with jax.enable_x64(False):
        wanted = RUNS[name]()
        with emulated_gpu() as kernels:
            found = RUNS[name]()
    assert kernels and np.sum(found[0] != wanted[0]) <= 1


@both_precisions
def test_paths_go_on_over_launches_and_batches(monkeypatch):
    run = paths(GENE, t1=60.0, ts=np.linspace(0, 60, 50))
    with emulated_gpu():
        wanted = run()
        monkeypatch.setattr(threads, "_FIRST_ROUNDS", 1)
        monkeypatch.setattr(threads, "_MOST_GPU_PATHS", 32)
        jax.tree.map(np.testing.assert_array_equal, run(), wanted)
        monkeypatch.setattr(threads, "batch_bytes", lambda: 30_000)  # through the host
        jax.tree.map(np.testing.assert_array_equal, run(), wanted)
    assert wanted[0].min() > 2 * 16


@pytest.mark.long
def test_ctrl_c_keeps_what_a_kernel_has_finished(monkeypatch, capsys):
    monkeypatch.setattr("pdmpjax._engine.run.progress._QUIET_SECONDS", 0.01)
    rates = px.PerPath(jnp.where(jnp.arange(64) % 2 == 0, 1.0, 1e9))
    run = dict(model=GENE(rates, rates), key=KEY, n_paths=64, max_jumps=10**9)
    old = signal.signal(signal.SIGINT, signal.default_int_handler)
    with emulated_gpu():
        px.ensemble(t1=0.0, **run)  # so that the interrupt finds it running
        threading.Timer(2, _thread.interrupt_main).start()
        with pytest.raises(KeyboardInterrupt) as caught:
            px.ensemble(t1=1.0, **run)
    signal.signal(signal.SIGINT, old)
    status = np.asarray(caught.value.solution.status).reshape(32, 2)
    assert np.all(status == [px.Status.OK, px.Status.UNFINISHED])
    assert "32/64" in capsys.readouterr().err


@pytest.mark.long
def test_a_failure_is_named_and_a_result_too_large_is_refused():
    with emulated_gpu():
        with pytest.raises(px.SimulationError, match="Raise `max_jumps`"):
            px.ensemble(GENE(), key=KEY, n_paths=100, t1=99.0, max_jumps=5)
        with pytest.raises(MemoryError, match="Lower `n_paths`"):
            px.ensemble(GENE(), key=KEY, n_paths=10**9, t1=1.0)


@pytest.mark.long
def test_a_large_field_stays_with_xla_and_says_so():
    run = paths(lambda: px.catalog.Neurons(n_neurons=600), t1=0.05)
    wanted = run()
    with emulated_gpu() as kernels, pytest.warns(UserWarning, match=kernel.TOO_LARGE):
        np.testing.assert_array_equal(run()[0], wanted[0])
    assert not kernels


def test_a_kernel_is_used_only_if_asked_for_and_if_a_trial_passes(monkeypatch):
    with emulated_gpu(compiler=""):
        assert "PDMPJAX_BACKEND is not native" in call.obstacle()
    with emulated_gpu(), monkeypatch.context() as patch:
        launch = kernel.ptx_call
        # A launch that leaves out the last block.
        patch.setattr(kernel, "ptx_call", lambda a, b, n, *c: launch(a, b, n - 1, *c))
        call._obstacle_on_gpu.cache_clear()
        assert "wrong result" in call.obstacle()
        patch.setattr(kernel, "ptx_call", None)
        call._obstacle_on_gpu.cache_clear()
        assert "launches no kernel" in call.obstacle()


ON_TWO_DEVICES = """
import sys; sys.path[:0] = sys.argv[1:]
import jax, numpy as np, pdmpjax as px
from emulation import emulated_gpu
jax.config.update("jax_num_cpu_devices", 2)

def run():
    return px.ensemble(px.catalog.SIR(), key=jax.random.key(0), n_paths=301, t1=50.0)

wanted = run().n_jumps
for wrap in (lambda fn: fn, jax.jit):
    with emulated_gpu() as kernels:
        np.testing.assert_array_equal(wrap(run)().n_jumps, wanted)
    assert kernels and max(kernels) < 301
"""


@pytest.mark.long
def test_each_of_several_devices_runs_a_kernel(request):
    folder = request.path.parent
    subprocess.run([sys.executable, "-c", ON_TWO_DEVICES, folder], check=True)
