"""The kernel beside hand-written CUDA, XLA's loop, diffrax and the CPU.

    python benchmarks/gpu.py [--paths N] [--only NAME ...] [--assemble]

It needs a GPU that JAX finds, and nvcc. `--assemble` needs no GPU: it only builds the
CUDA kernels, and prints their registers.
"""

import argparse
import contextlib
import dataclasses
import os
import pathlib
import re
import subprocess
import tempfile
import warnings

import compiled_loop
import cores
import jax
import numpy as np
import peers
from workloads import HODGKIN_HUXLEY, WORKLOADS, distance, machine, table, timed

import pdmpjax as px
from pdmpjax._compilers.xla.custom_call import ptx_call

KEY, BLOCK = jax.random.key(0), 128
# A tenth of the CPU's run, or XLA would take minutes for a million paths.
ALL = WORKLOADS | {"Hodgkin-Huxley": dataclasses.replace(HODGKIN_HUXLEY, t1=2)}
# Under `vmap` diffrax waits for the slowest path of each jump, and more would not help.
MOST_VMAPPED = 2**16


@contextlib.contextmanager
def using(compiler, platform=None):
    os.environ["PDMPJAX_BACKEND"] = compiler
    with jax.default_device(platform and jax.devices(platform)[0]):
        yield


def ensemble(workload, n_paths):
    def run():
        options = workload.options() | {"progress": False}
        paths = px.ensemble(workload.model, key=KEY, n_paths=n_paths, **options)
        return paths.t_final, paths.n_jumps

    return run


def n_saved(workload):
    return sum(leaf.size for leaf in jax.tree.leaves(workload.model.initial_state()))


def cuda_source(workload, n_paths):
    """The PTX of the workload's peer, and what ptxas says of it for an H100."""
    settings = {
        "PEER": f'"{workload.peer}.c"',
        "N_PATHS": n_paths,
        "TOLERANCE": workload.tolerance,
        "T1": workload.t1 or 1e300,
        "N_JUMPS": workload.n_jumps or 2**62,
        "N_SAVES": workload.n_saves,
        "N_SAVED": n_saved(workload),
    }
    for name, values in workload.tables.items():
        settings[f"{name}_values"] = compiled_loop.braces(np.asarray(values))
    source = pathlib.Path(__file__).resolve().parent / "c" / "thread.cu"
    flags = "-O3", "--use_fast_math", "-I.", compiled_loop.choice_of(workload)
    with tempfile.TemporaryDirectory() as name:
        folder = pathlib.Path(name)
        (folder / "tableau.h").write_text(compiled_loop.tableau_header())
        lines = [f"#define {name} {value}\n" for name, value in settings.items()]
        (folder / "workload.h").write_text("".join(lines))
        command = ["nvcc", "-ptx", *flags, source, "-o", "peer.ptx"]
        subprocess.run(command, cwd=folder, check=True)
        command = ["ptxas", "-v", "-arch=sm_90", "peer.ptx"]
        said = subprocess.check_output(command, cwd=folder, stderr=subprocess.STDOUT)
        needs = re.findall(r"\d+ registers|\d+ bytes stack frame", said.decode())
        return (folder / "peer.ptx").read_text(), ", ".join(needs)


def in_cuda(workload, n_paths):
    saves = (n_paths, max(workload.n_saves, 1), n_saved(workload))
    types = [jax.ShapeDtypeStruct(x, np.float64) for x in (saves, (n_paths, 2))]
    ptx, _ = cuda_source(workload, n_paths)
    launch = jax.jit(ptx_call("paths", ptx, -(-n_paths // BLOCK), BLOCK, types, {}))
    ts = jax.device_put(workload.ts if workload.n_saves else np.zeros(1))
    return lambda: tuple(launch(ts)[1].T)


def by_diffrax(workload, n_paths):
    run = jax.jit(jax.vmap(peers.diffrax_path(workload)))
    keys = jax.random.split(KEY, min(n_paths, MOST_VMAPPED))
    return lambda: run(keys)


def measure(workload, n_paths):
    """Nanoseconds for each jump, by contender."""
    with using("native"):
        results = {"kernel": timed(ensemble(workload, n_paths))}
    results["CUDA"] = timed(in_cuda(workload, n_paths))
    with using("xla"):
        results["XLA"] = timed(ensemble(workload, n_paths), 1)
    if workload.name in WORKLOADS and workload.name != "SIR":
        results["diffrax"] = timed(by_diffrax(workload, n_paths), 1)
    for name, (sample, *_) in results.items():
        if distance(sample, results["kernel"][0]) > 4.5:
            raise AssertionError(f"{name} draws another law on {workload.name}.")
    return {
        name: 1e9 * seconds / np.sum(np.asarray(sample[1], float))
        for name, (sample, seconds, _) in results.items()
    }


def beside_peers(workloads, n_paths):
    others, rows, ratios = ("CUDA", "XLA", "diffrax"), [], []
    for workload in workloads:
        times = measure(workload, n_paths)
        ratios.append([times.get(name, np.nan) / times["kernel"] for name in others])
        rows.append((workload.name, f"{times['kernel']:.3g}", *np.round(ratios[-1], 2)))
    means = np.exp(np.nanmean(np.log(ratios), 0)).round(2)
    header = "workload", "kernel, ns per jump", *(f"{x} / kernel" for x in others)
    return table(header, [*rows, ("geometric mean", "", *means)])


def fit():
    data, ts = cores.COUNTS[:, :4], cores.TS[:4]
    run = dict(data=data, ts=ts, observe=cores.counted, steps=20, progress=False)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return px.fit(px.catalog.TwoStateGene(), key=KEY, **run).losses


def beside_the_cpu(n_paths):
    neuron, panel = WORKLOADS["Morris-Lecar"], px.TimeSeries(cores.COUNTS, ts=cores.TS)
    sizes = [n for n in (4**k for k in range(3, 10)) if n <= n_paths]
    runs = {f"{n:,} Morris-Lecar paths": ensemble(neuron, n) for n in sizes} | {
        "a gradient": lambda: cores.gradient(KEY, n_paths=n_paths),
        "a filter of 64 series": lambda: cores.filtered(KEY, panel, 1024),
        "20 steps of a fit": fit,
    }
    rows = []
    for name, run in runs.items():
        with using("native"):
            on_gpu = timed(run, 2)[1]
        with using("native", "cpu"):
            on_cpu = timed(run, 2)[1]
        rows.append((name, f"{1e3 * on_gpu:.3g}", f"{on_cpu / on_gpu:.2f}"))
    return table(("run", "GPU, ms", "CPU / GPU"), rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paths", type=int, default=2**20)
    parser.add_argument("--only", nargs="+", choices=ALL, default=list(ALL))
    parser.add_argument("--assemble", action="store_true")
    args = parser.parse_args()
    workloads = [ALL[name] for name in args.only]
    if args.assemble:
        rows = [(each.name, cuda_source(each, args.paths)[1]) for each in workloads]
        return print(table(("workload", "a thread needs"), rows))
    if jax.default_backend() != "gpu":
        parser.error('JAX finds no GPU. Install it with `pip install "jax[cuda13]"`.')
    # A fall back would time XLA under the name of the kernel.
    warnings.filterwarnings("error", "pdmpjax runs a loop through XLA")
    print(f"{jax.devices()[0].device_kind}; {machine()}; {args.paths:,} paths\n")
    print(beside_peers(workloads, args.paths), end="\n\n", flush=True)
    print(beside_the_cpu(args.paths))


if __name__ == "__main__":
    main()
