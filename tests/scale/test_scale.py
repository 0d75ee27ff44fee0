"""Statistics without paths, checkpoints, devices and hosts, and GPU lowering."""

import os
import re
import socket
import subprocess
import sys
import time
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, Counter
from test_fit_devices import fitted

import pdmpjax as px

MODEL = px.catalog.TwoStateGene()
RUN = dict(key=KEY, n_paths=20_000, t1=2.0, ts=[1.0, 2.0])
LEVELS, BINS = [0, 0.01, 0.5, 0.9, 1], np.linspace(0, 5, 6)
ASKED = dict(covariance=True, quantiles=LEVELS, bins=BINS, batch_size=4000)


def observed(path):
    return {"far": 1e9 + path.xc, "x": path.xc, "n": path.n_jumps}


def larger(a, b):
    return jax.tree.map(jnp.maximum, a, b)


@pytest.mark.long
def test_statistics_match_those_of_the_kept_paths():
    summary = px.summarize(observed, MODEL, merge=larger, **ASKED, **RUN)
    paths = px.ensemble(MODEL, **RUN)
    x, n = np.asarray(paths.xc), np.asarray(paths.n_jumps)
    assert (summary.count, summary.n_failed) == (20_000, 0)
    assert "20,000 paths" in repr(summary) and "shape (2, 5)" in repr(summary)
    np.testing.assert_allclose(summary.mean["x"], x.mean(0))
    np.testing.assert_allclose(summary.stderr["n"], n.std(ddof=1) / 20_000**0.5)
    np.testing.assert_allclose(summary.covariance["far"], np.cov(x.T), rtol=1e-6)
    np.testing.assert_allclose(summary.merged["x"], x.max(0))
    np.testing.assert_array_equal(summary.histogram["n"], np.histogram(n, BINS)[0])
    np.testing.assert_array_equal(summary.quantiles["n"], np.quantile(n, LEVELS))
    low, high = (
        np.quantile(x, np.clip(np.add(LEVELS, d), 0, 1), 0) for d in (-1e-3, 1e-3)
    )
    assert np.all(
        (low - 1e-9 <= summary.quantiles["x"]) & (summary.quantiles["x"] <= high + 1e-9)
    )


def test_failed_paths_are_named_or_counted():
    options = dict(max_jumps=10, batch_size=4000, **RUN)
    failed = np.flatnonzero(~px.ensemble(MODEL, max_jumps=10, throw=False, **RUN).ok)
    assert (
        px.summarize(observed, MODEL, throw=False, **options).n_failed
        == len(failed)
        > 0
    )
    with pytest.raises(
        px.SimulationError, match=f"Path ({'|'.join(map(str, failed))}) "
    ):
        px.summarize(observed, MODEL, **options)


KILLED = """
import sys, jax, pdmpjax as px
jax.config.update("jax_enable_x64", True)
px.summarize(lambda path: path.xd_final, px.catalog.SIR(), key=jax.random.key(0),
    n_paths=40_000, t1=100.0, quantiles=[0.5], batch_size=500, checkpoint=sys.argv[1])
"""


@pytest.mark.long
def test_a_killed_run_goes_on_to_the_result_of_an_unbroken_one(tmp_path):
    with subprocess.Popen([sys.executable, "-c", KILLED, tmp_path]) as process:
        while process.poll() is None and not (tmp_path / "summary.npz").exists():
            time.sleep(0.005)
        process.kill()
    with np.load(tmp_path / "summary.npz") as stored:
        assert 0 < stored["arr_0"] < 40_000
    options = dict(key=KEY, n_paths=40_000, t1=100.0, quantiles=[0.5], batch_size=500)
    resumed, unbroken = (
        px.summarize(
            lambda path: path.xd_final, px.catalog.SIR(), checkpoint=folder, **options
        )
        for folder in (tmp_path, None)
    )
    for name in ("count", "mean", "variance", "quantiles"):
        np.testing.assert_array_equal(getattr(resumed, name), getattr(unbroken, name))


class Rewritten(px.catalog.TwoStateGene):
    def flow(self, t, xc, xd):
        return 2 * super().flow(t, xc, xd)


@pytest.mark.long
def test_an_ensemble_resumes_and_other_settings_are_refused(tmp_path):
    options = dict(checkpoint=tmp_path, batch_size=4000, **RUN)
    first = px.ensemble(MODEL, **options)
    kept, lost, damaged = sorted(tmp_path.glob("paths-*"))[:3]
    lost.unlink()
    written = kept.stat().st_mtime_ns
    np.testing.assert_array_equal(px.ensemble(MODEL, **options).xc, first.xc)
    np.testing.assert_allclose(px.ensemble(MODEL, **RUN).xc, first.xc, rtol=1e-9)
    assert kept.stat().st_mtime_ns == written
    for model, change, name in [
        (px.catalog.TwoStateGene(decay=1.001), {}, "model"),
        (MODEL, {"key": jax.random.key(1)}, "key"),
        (MODEL, {"method": px.CHV(rtol=1e-6, atol=1e-9)}, "rtol"),
        (Rewritten(), {}, "the code of the model"),
    ]:
        with pytest.raises(ValueError, match=f"other settings: {name}"):
            px.ensemble(model, **options | change)
    damaged.write_bytes(damaged.read_bytes()[:999])
    with pytest.raises(ValueError, match="is damaged"):
        px.ensemble(MODEL, **options)


def stored_runs(folder):
    options = dict(key=KEY, n_paths=32, t1=50.0, ts=[25.0], batch_size=16)
    paths = px.ensemble(
        px.catalog.SIR(), checkpoint=folder and folder / "ensemble", **options
    )
    summary = px.summarize(
        lambda path: path.xd_final,
        px.catalog.SIR(),
        covariance=True,
        quantiles=[0.5],
        bins=[0, 10, 1000],
        merge=jnp.maximum,
        checkpoint=folder and folder / "summary",
        **options,
    )
    return jax.tree.leaves((paths, vars(summary)))


@pytest.mark.parametrize(("version", "n_files"), [(1, 4), (2, 5)])
def test_stored_checkpoints_are_resumed(version, n_files, tmp_path, pytestconfig):
    """Never rewrite these files. A new format adds a folder, and a migration."""
    with zipfile.ZipFile(
        pytestconfig.rootpath / f"tests/data/checkpoints-v{version}.zip"
    ) as old:
        old.extractall(tmp_path)
    written = {path: path.stat().st_mtime_ns for path in tmp_path.glob("*/*")}
    for resumed, fresh in zip(stored_runs(tmp_path), stored_runs(None), strict=True):
        np.testing.assert_allclose(resumed, fresh, rtol=1e-12)
    assert len(written) == n_files
    assert written == {path: path.stat().st_mtime_ns for path in written}


SPREAD = """
import sys, jax, numpy as np
rank, hosts, address, out = int(sys.argv[1]), int(sys.argv[2]), *sys.argv[3:]
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4 // hosts)
import pdmpjax as px
if hosts > 1:
    jax.distributed.initialize(address, hosts, rank, coordinator_bind_address=address,
        cluster_detection_method="deactivate")
assert jax.device_count() == 4
sys.path[:0] = ["tests", "tests/fitting", "tests/scale"]
from test_fit_devices import fitted
from test_scale import failures_reach_the_caller, spread_results
if hosts == 1:
    failures_reach_the_caller()
fits = [fitted()] if hosts > 1 else []
np.savez(f"{out}/{rank}.npz", *spread_results(hosts == 1), *fits)
"""


def spread_results(under_jit):
    """101 paths, a gradient, and one that is replayed."""
    wrap = jax.jit if under_jit else lambda fn: fn
    options = dict(key=jax.random.key(0), n_paths=101, t1=100.0)

    def mean(recovery):
        model = px.catalog.SIR(recovery=recovery.mean())
        return px.expectation(lambda path: path.n_jumps, model, **options).mean

    def replayed(rates):
        model = px.from_functions(
            rates=lambda t, xc, xd, p: p, stoichiometry=np.arange(9), params=rates
        )
        return px.expectation(
            lambda path: path.xd_final, model, None, 0, **options | {"n_paths": 301}
        ).mean

    paths = wrap(lambda: px.ensemble(px.catalog.SIR(), **options))()
    assert len(paths.xd_final.sharding.device_set) == jax.device_count()
    gradients = (
        wrap(jax.grad(mean))(np.full(1, 0.01)),
        wrap(jax.grad(replayed))(np.full(9, 0.01)),
    )
    return [np.asarray(x) for x in (paths.xd_final, *gradients)]


def failures_reach_the_caller():
    def run(rate):
        model = px.catalog.SIR(recovery=rate)
        return px.ensemble(model, key=KEY, n_paths=100, t1=1.0).t_final

    with pytest.raises(Exception, match="A rate is negative"):
        jax.jit(run)(-1.0).block_until_ready()


@pytest.mark.long
def test_four_devices_and_two_hosts_give_the_same_paths(tmp_path, pytestconfig):
    expected = spread_results(under_jit=False)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()}
    for hosts in (1, 2):
        expected += [fitted()] if hosts > 1 else []
        commands = [
            [sys.executable, "-c", SPREAD, str(rank), str(hosts), address, tmp_path]
            for rank in range(hosts)
        ]
        running = [
            subprocess.Popen(c, cwd=pytestconfig.rootpath, env=environment)
            for c in commands
        ]
        try:
            assert [process.wait(600) for process in running] == [0] * hosts
        finally:
            for process in running:
                process.kill()
                process.wait()
        for rank in range(hosts):
            with np.load(tmp_path / f"{rank}.npz") as results:
                for result, same in zip(results.values(), expected, strict=True):
                    np.testing.assert_allclose(result, same, rtol=1e-9)


@pytest.mark.long
def test_simulation_and_gradients_lower_for_cuda_without_host_callbacks(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")  # take the GPU's choices
    options = dict(key=KEY, t1=1.0, ts=[1.0], throw=False)

    def mean(p):
        model = px.from_functions(
            flow=lambda t, xc, xd, p: -p.mean() * xc,
            rates=lambda t, xc, xd, p: xc,
            stoichiometry=[1],
            params=p,
        )
        return px.expectation(
            lambda path: path.xd[0], model, 1.0, 0, n_paths=64, **options
        ).mean

    def everything(p):
        model = px.catalog.TwoStateGene(p[0])
        paths = px.simulate(model, **options), px.ensemble(model, n_paths=64, **options)
        return [x.xc for x in paths], jax.grad(mean)(p[:2]), jax.grad(mean)(p)

    text = jax.export.export(jax.jit(everything), platforms=["cuda"])(
        np.ones(9)
    ).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search(r"custom_call @\w*callback", text)


@pytest.mark.long
def test_the_quantiles_of_a_sorted_sweep():
    starts = np.sort(np.random.default_rng(0).lognormal(0, 2, 40_000))
    levels = np.array([0.01, 0.3, 0.5, 0.99])
    summary = px.summarize(
        lambda path: (path.xd_final, jnp.floor(path.xd_final)),
        Counter(lambda *_: 0.0),
        None,
        px.PerPath(starts),
        key=KEY,
        n_paths=len(starts),
        t1=1.0,
        quantiles=levels,
        batch_size=500,
    )
    ranks = np.searchsorted(starts, summary.quantiles[0]) / len(starts)
    np.testing.assert_allclose(ranks, levels, atol=1e-3)
    assert summary.quantiles[1][1] == 0
