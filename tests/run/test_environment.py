"""Whatever the machine and JAX's settings, and however long the process lives."""

import concurrent.futures
import copy
import functools
import io
import json
import multiprocessing
import pathlib
import pickle
import subprocess
import sys
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import KEY, Counter, assert_mean, long, through_xla

import pdmpjax as px
from pdmpjax._api.ensemble import make_job
from pdmpjax._compilers.xla import caches, resources
from pdmpjax._compilers.xla import compile as compiling
from pdmpjax._engine.run import progress, threads
from pdmpjax.networks import Network, Reaction


def births(rate, t, x, p):
    return rate


def network(rate):
    return Network(
        [Reaction("-> A", functools.partial(births, rate))], species={"A": 0}
    )


def counts(model, key=KEY, n_paths=500, **options):
    return px.ensemble(model, key=key, n_paths=n_paths, t1=1.0, **options).xd_final


@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_copied_network_keeps_its_own_rates(clone):
    models = [clone(network(float(rate))) for rate in range(1, 30)]
    assert len({model._plan for model in models}) == len(models)
    assert_mean(counts(models[-1]), 29)
    inline = Network([Reaction("-> A", lambda t, x, p: 7.0)], species={"A": 0})
    assert clone(inline).rates(0.0, None, np.zeros(1, int)) == 7


def small_fit(law=lambda count: count):
    return px.fit(
        Network([Reaction("-> A", "k")], species={"A": 0}, parameters={"k": 2.0}),
        key=KEY,
        ts=[1.0],
        data=np.random.default_rng(0).poisson(5, (200, 1)),
        observe=lambda t, xc, xd: law(xd[0]),
        optimizer=optax.adam(0.1),
        steps=3,
        n_paths=64,
    )


def in_worker(result, model, key):
    """A pickled key can keep JAX from drawing Poisson numbers ever after."""
    resumed = result.resume(2)
    return resumed, px.simulate(model, key=key, t1=1.0), resumed.sample(key=key)


@pytest.mark.long
@pytest.mark.parametrize(
    "law", [lambda x: x, lambda x: px.noise.Poisson(x + 0.1)], ids=["plain", "Poisson"]
)
def test_fits_models_and_solutions_cross_to_another_process(law, monkeypatch):
    result, context = small_fit(law), multiprocessing.get_context("spawn")
    monkeypatch.setenv("JAX_ENABLE_X64", "1")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        future = pool.submit(in_worker, copy.deepcopy(result), network(50.0), KEY)
        resumed, solution, sample = future.result()
    np.testing.assert_array_equal(sample, resumed.sample(key=KEY))
    np.testing.assert_allclose(resumed.losses, copy.copy(result).resume(2).losses)
    assert solution.xd_final == px.simulate(network(50.0), key=KEY, t1=1.0).xd_final


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="counts memory maps")
def test_compiled_code_is_let_go(monkeypatch):
    monkeypatch.setattr(caches, "_MOST_NEW_MAPS", 1)
    sizes = []
    for rate in range(6):
        counts(network(float(rate)), n_paths=2)
        sizes.append(caches._n_maps())
    assert min(sizes[4:]) <= max(sizes[:2]) + 20


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/slurm/job/step",
            {
                "slurm/job/memory.max": "1000000",
                "slurm/job/step/memory.max": "max",
                "slurm/cpu.max": "50000 100000",
                "slurm/job/cpu.max": "max 100000",
            },
        ),
        (
            "4:memory:/slurm/job\n3:cpu,cpuacct:/job",
            {
                "memory/slurm/memory.limit_in_bytes": "1000000",
                "cpu/job/cpu.cfs_quota_us": "100000",
                "cpu/job/cpu.cfs_period_us": "100000",
                "cpu/cpu.cfs_quota_us": "-1",
                "cpu/cpu.cfs_period_us": "100000",
            },
        ),
    ],
)
def test_the_limits_of_a_cgroup_hold(monkeypatch, tmp_path, membership, files):
    for name, text in (files | {"own": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(resources, "_GROUPS", tmp_path)
    monkeypatch.setattr(resources, "_MEMBERSHIP", tmp_path / "own")
    monkeypatch.delenv("PDMPJAX_NUM_THREADS", raising=False)
    assert (resources.memory(), resources.n_threads()) == (1_000_000, 1)
    with pytest.raises(MemoryError, match="Lower `n_paths`"):
        counts(px.catalog.SIR(), n_paths=10**5)

    def mean(rate):
        run = dict(key=KEY, n_paths=4000, t1=1.0)
        return px.expectation(lambda x: x.n_jumps, px.catalog.SIR(recovery=rate), **run)

    with pytest.raises(MemoryError, match="with its gradient"):
        px.estimate_gradient(mean, 0.01)
    monkeypatch.setenv("PDMPJAX_NUM_THREADS", "3")
    assert resources.n_threads() == 3
    monkeypatch.setenv("PDMPJAX_NUM_THREADS", "0")
    with pytest.raises(ValueError, match="PDMPJAX_NUM_THREADS"):
        resources.n_threads()


@pytest.mark.parametrize("precision", [None, "bfloat16"])
def test_threads_trace_once_and_with_the_callers_precision(precision):
    seen, traced_in = [], set()

    def rate(t, xc, xd):
        traced_in.add(threading.get_ident())
        seen.append(jax.config.jax_default_matmul_precision)
        return 1.0

    with jax.default_matmul_precision(precision):
        px.ensemble(Counter(rate), None, 0, key=KEY, n_paths=100, t1=1.0)
    assert set(seen) == {precision or "highest"}
    assert traced_in == {threading.get_ident()}


def test_a_gpu_is_filled_as_far_as_its_memory_allows(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr("pdmpjax._compilers.xla.backend.chosen_device", lambda: None)
    monkeypatch.setattr(resources, "memory", lambda: 8 * 2**30)

    class Lagged(px.PDMP):
        def flow(self, t, xc, xd, past):
            return -past.xc[0]

        def lags(self):
            return jnp.ones(1)

        def history(self, t):
            return jnp.ones(10), None

        def initial_state(self):
            return self.history(0.0)

    def n_lanes(model, **options):
        omitted = px._api.arguments.OMITTED
        job = make_job(model, omitted, omitted, KEY, 10**6, None, {"t1": 1.0} | options)
        return threads._Run(job).plan.n_lanes

    ring = 1024 * 4 * 10 * 8
    assert 2**30 / 8 < n_lanes(Lagged()) * ring < 2**30
    record = 4096 * 64
    assert 2**30 / 4 < n_lanes(px.catalog.Gene(), save_jumps=True) * record <= 2**30
    assert n_lanes(px.catalog.Gene()) == 2**16


STRICT = {
    "jax_debug_nans": True,
    "jax_numpy_rank_promotion": "raise",
    "jax_numpy_dtype_promotion": "strict",
}


@pytest.fixture
def strict():
    before = {name: jax.config.values[name] for name in STRICT}
    for name, value in STRICT.items():
        jax.config.update(name, value)
    yield
    for name, value in before.items():
        jax.config.update(name, value)


@pytest.mark.usefixtures("strict")
@pytest.mark.parametrize("wrap", [lambda fn: fn, long(jax.jit)])
def test_strict_settings_leave_healthy_models_alone(wrap):
    def mean(rate):
        model = px.catalog.SIR(recovery=rate)
        run = dict(key=KEY, n_paths=100, t1=50.0, ts=[10.0, 20.0])
        return px.expectation(lambda path: path.xd[1, 2], model, **run).mean

    assert jax.grad(wrap(mean))(0.01) > 0
    paths = px.ensemble(px.catalog.SIR(), key=KEY, n_paths=4, t1=9.0, save_jumps=True)
    assert np.isnan(np.asarray(paths.path(1).jumps.t)[-1])
    assert len(paths.jumps_to_dataframe(px.catalog.SIR())) == np.sum(paths.n_jumps)


@pytest.mark.usefixtures("strict")
@pytest.mark.long
def test_strict_settings_leave_inference_alone():
    model, ts = px.catalog.TwoStateGene(), [1.0, 2.0]
    data = np.random.default_rng(0).poisson(3, (50, 2))
    run = dict(key=KEY, ts=ts, observe=lambda t, xc, xd: px.noise.Poisson(xc + 1))
    result = px.fit(model, data=data, n_paths=64, train="production", **run)
    assert np.isfinite(result.log_likelihood(key=KEY, n_paths=64).mean)
    assert np.isfinite(px.particle_filter(model, data=data[0], **run).log_likelihood)
    assert np.isfinite(small_fit().losses).all()


def test_an_option_that_xla_has_dropped_is_left_out(monkeypatch):
    monkeypatch.setitem(compiling._CPU_OPTIONS, "xla_no_such_option", 1)
    assert_mean(counts(network(3.0)), 3)


@pytest.mark.parametrize("kind", ["rbg", long("unsafe_rbg")])
@through_xla
def test_path_i_is_fold_in_for_any_kind_of_key(kind, tmp_path):
    key, model = jax.random.key(3, impl=kind), network(100.0)
    keys = [jax.random.fold_in(key, i) for i in range(20)]
    alone = [px.simulate(model, key=each, t1=1.0).xd_final for each in keys]
    np.testing.assert_array_equal(counts(model, key, 20), alone)
    # A folder from 0.1.0 goes on with the paths that it began with.
    words = jax.random.wrap_key_data(jax.random.bits(key, (2,), np.uint32))
    old = counts(model, words, 20, checkpoint=tmp_path)
    settings = json.loads((path := tmp_path / "settings.json").read_text())
    del settings["numerics"]
    path.write_text(json.dumps(settings))
    np.testing.assert_array_equal(counts(model, key, 20, checkpoint=tmp_path), old)


@pytest.mark.parametrize("index", [np.int64(99), -5, [0, 4], jnp.arange(5)], ids=str)
def test_a_path_that_is_not_there(index):
    paths = px.ensemble(px.catalog.SIR(), key=KEY, n_paths=4, t1=1.0)
    with pytest.raises(IndexError, match="among 4 paths"):
        paths.path(index)


def test_a_log_file_gets_few_lines(monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0.01)
    monkeypatch.setattr(sys, "stderr", log := io.StringIO())
    with progress.progress_bar(4, "path", True) as bar:
        for _ in range(4):
            time.sleep(0.11)
            bar.update()
    assert log.getvalue().count("/4") == 1


ON_TWO_DEVICES = """
import jax, numpy as np, pdmpjax as px
from jax.sharding import AxisType, NamedSharding, PartitionSpec
jax.config.update("jax_num_cpu_devices", 2)
options, second = dict(key=jax.random.key(0), n_paths=51, t1=50.0), jax.devices()[1]

def run(rate):
    return px.ensemble(px.catalog.SIR(recovery=rate.mean()), **options).n_jumps

def mean(rate):
    model = px.catalog.SIR(recovery=rate.mean())
    return px.expectation(lambda path: path.n_jumps, model, **options).mean

rate = np.full(2, 0.01, np.float32)
expected, slope = np.asarray(run(rate)), np.asarray(jax.grad(mean)(rate))

def check(rate, wraps=(lambda fn: fn, jax.jit)):
    for wrap in wraps:
        np.testing.assert_array_equal(wrap(run)(rate), expected)
        np.testing.assert_allclose(wrap(jax.grad(mean))(rate), slope, 1e-4)

assert run(jax.device_put(rate, second)).devices() == {second}
with jax.default_device(second):
    assert run(rate).devices() == jax.jit(run)(rate).devices() == {second}
    check(jax.device_put(rate, second))
for kind in (AxisType.Auto, AxisType.Explicit):
    mesh = jax.make_mesh((2,), ("x",), (kind,))
    spread = jax.device_put(rate, NamedSharding(mesh, PartitionSpec("x")))
    np.testing.assert_array_equal(run(spread), expected)
    # Outside `jit`, JAX itself takes no gradient on explicit axes without their mesh.
    check(spread, [jax.jit] + [lambda fn: fn] * (kind == AxisType.Auto))
    with jax.set_mesh(mesh):
        check(rate)
"""


@pytest.mark.long
def test_meshes_and_placed_parameters():
    subprocess.run([sys.executable, "-c", ON_TWO_DEVICES], check=True)


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_limit_on_the_address_space_is_named(monkeypatch):
    import resource

    in_use = (
        int(pathlib.Path("/proc/self/statm").read_text().split()[0])
        * resource.getpagesize()
    )
    monkeypatch.setattr(resource, "getrlimit", lambda _: (in_use + 10**8,) * 2)
    with pytest.raises(MemoryError, match="Lower `n_paths`"):
        px.ensemble(px.catalog.TCP(), key=KEY, n_paths=10**7, t1=1.0)
