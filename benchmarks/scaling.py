"""Start-up, one long path, growth with size, and memory."""

import dataclasses
import os
import subprocess
import sys
import time

import jax
import peers
from workloads import WORKLOADS, machine, table, timed

import pdmpjax as px

IMPORTS = "import jax, diffrax; print(flush=True)"
START = """
import jax, numpy as np, pdmpjax as px
jax.config.update("jax_enable_x64", True)
run = dict(key=jax.random.key(0), t1=350, ts=np.linspace(0, 350, 100))
print(px.{}(px.catalog.MorrisLecar(), {}**run).xc.block_until_ready().shape, flush=True)
"""
MANY = """
import resource, time, jax, pdmpjax as px
began = time.perf_counter()
summary = px.summarize(
    lambda path: path.xc, px.catalog.TwoStateGene(), t1=0.2, ts=[0.1, 0.2],
    key=jax.random.key(0), n_paths=10**8, quantiles=[0.9], covariance=True,
    progress=False)
seconds = time.perf_counter() - began
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
print(f"{summary.count:,} paths in {seconds:.0f} s, peak {peak:.2f} GB")
"""


def first_line(script):
    """What a new Python prints first, and how long that took."""
    began = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, "-c", script],
        stdout=subprocess.PIPE,
        text=True,
        cwd=os.path.dirname(__file__),
    ) as process:
        return process.stdout.readline().strip(), time.perf_counter() - began


def one_long_path(name, **end):
    workload = dataclasses.replace(WORKLOADS[name], **end)
    path, ours, _ = timed(
        lambda: px.simulate(workload.model, key=jax.random.key(0), **workload.options())
    )
    (_, jumps), theirs, _ = timed(lambda: peers.scipy_paths(name, 1, 0, **end), 0)
    return (
        f"{theirs / jumps[0] / (ours / int(path.n_jumps)):.0f} times as fast as SciPy"
    )


def growth(name):
    workload = WORKLOADS[name]

    def per_jump(n_paths, **end):
        options = dataclasses.replace(workload, **end).options() | {"progress": False}
        paths, seconds, _ = timed(
            lambda: px.ensemble(
                workload.model, key=jax.random.key(0), n_paths=n_paths, **options
            ),
            1,
        )
        return seconds / int(paths.n_jumps.sum())

    longer = (
        {"t1": 10 * workload.t1} if workload.t1 else {"n_jumps": 10 * workload.n_jumps}
    )
    n = workload.n_paths
    usual = per_jump(n)
    return f"{per_jump(10 * n) / usual:.2f} and {per_jump(n, **longer) / usual:.2f}"


def start_up():
    """The best of several new Pythons, taken in turns."""
    runs = {
        "starting Python and importing jax and diffrax": IMPORTS,
        "first Morris-Lecar result, `simulate`": START.format("simulate", ""),
        "first Morris-Lecar result, `ensemble`": START.format(
            "ensemble", "n_paths=1000, "
        ),
    }
    turns = [[first_line(script)[1] for script in runs.values()] for _ in range(4)]
    for name, seconds in zip(runs, zip(*turns, strict=True), strict=True):
        yield name, f"{min(seconds):.1f} s"


def rows():
    # First, since a child's peak memory starts from that of its parent.
    yield "`summarize` on short two-state gene paths", first_line(MANY)[0]
    yield from start_up()
    yield "one gene path of 5,000 jumps", one_long_path("gene", n_jumps=5000)
    yield "one Morris-Lecar path to t = 5,000", one_long_path("Morris-Lecar", t1=5000)
    for name in ("gene", "Morris-Lecar"):
        yield (
            f"{name}: time per jump at 10 times the paths, and the jumps",
            growth(name),
        )


if __name__ == "__main__":
    print(machine(), table(("measure", "result"), rows()), sep="\n\n")
