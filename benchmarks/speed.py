"""All workloads against all peers. Writes docs/speed-table.md and its plot.

    pip install ".[dev]" -r benchmarks/requirements.txt
    python benchmarks/speed.py [--only-compiled]

It needs a C compiler. `--only-compiled` times that one peer and writes nothing.
"""

import argparse
import pathlib

import compiled_loop
import jax
import matplotlib.pyplot as plt
import numpy as np
import peers
from workloads import WORKLOADS, machine, table, timed

import pdmpjax as px

DOCS = pathlib.Path(__file__).parents[1] / "docs"
OURS, COMPILED = "px.ensemble", "compiled scalar loop"


def ensemble(workload, n_paths):
    def run(key):
        paths = px.ensemble(
            workload.model,
            key=key,
            n_paths=n_paths,
            progress=False,
            **workload.options(),
        )
        return paths.t_final, paths.n_jumps, paths.xc

    return run


def eager(workload, n_paths):
    return lambda: ensemble(workload, n_paths)(jax.random.key(0))[:2]


def under_jit(workload, n_paths):
    run = jax.jit(ensemble(workload, n_paths), compiler_options=peers.WIDE)
    return lambda: run(jax.random.key(0))[:2]


def contenders(workload):
    """Each with the share of the workload's paths that it gets, to end soon."""
    common = {
        "px.ensemble under jit": (under_jit, 4),
        "jax.vmap(px.simulate)": (peers.vmapped_simulate, 16),
    }
    if workload.name == "SIR":
        others = {"rebop": (peers.rebop, 4), "GillesPy2 (C++)": (peers.gillespy2, 8)}
        return common | others | {"stochastix": (peers.stochastix, 16)}
    few = workload.n_paths // (8 if workload.t1 else 64)
    return common | {
        "diffrax Event under vmap": (peers.diffrax_event, 64),
        "SciPy LSODA": (peers.scipy, few),
    }


def distance(sample, reference):
    """How many standard errors apart two runs are, in end time or number of jumps."""
    gaps = [
        abs(a.mean() - b.mean()) / (b.std() * np.sqrt(1 / len(a) + 1 / len(b)))
        for a, b in zip(
            map(np.asarray, sample), map(np.asarray, reference), strict=True
        )
        if b.std() > 0
    ]
    return max(gaps)


def measure(workload, only_compiled):
    runs = {
        OURS: eager(workload, workload.n_paths),
        COMPILED: compiled_loop.prepare(workload, workload.n_paths),
    }
    results = {name: timed(run, 1) for name, run in runs.items()}
    # Take turns, so that a slow spell of the machine falls on both.
    for _ in range(5):
        for name, run in runs.items():
            sample, best, compiling = results[name]
            results[name] = sample, min(best, timed(run, 0)[1]), compiling
    for name, (prepare, share) in (
        {} if only_compiled else contenders(workload)
    ).items():
        results[name] = timed(prepare(workload, workload.n_paths // share), 2)
    rows = {}
    for name, (sample, seconds, compiling) in results.items():
        apart = distance(sample, results[OURS][0])
        if apart > 4.5:
            raise AssertionError(f"{name} draws another law on {workload.name}.")
        rows[name] = 1e9 * seconds / np.sum(sample[1]), compiling, len(sample[1]), apart
    return rows


def report(results):
    rows = [
        (
            workload,
            name,
            f"{n:,}",
            f"{ns:,.1f}",
            f"{ns / runs[OURS][0]:,.2f}",
            f"{first:.1f}",
            f"{apart:.1f}",
        )
        for workload, runs in results.items()
        for name, (ns, first, n, apart) in runs.items()
    ]
    header = "workload|run by|paths|ns per jump|time / ours|compile, s|law, in s.e."
    ratios = [
        runs[COMPILED][0] / runs[OURS][0] for w, runs in results.items() if w != "SIR"
    ]
    return (
        f"# Benchmark table\n\nWritten by `python benchmarks/speed.py` on {machine()}. "
        "[Speed and scale](speed.md) gives the method.\n\n"
        "![Time per jump relative to px.ensemble](images/speed.png)\n\n"
        f"{table(header.split('|'), rows)}\n\n"
        "Over the four workloads with a flow, the compiled loop takes "
        f"{np.exp(np.mean(np.log(ratios))):.2f} times as long as `px.ensemble` "
        "(geometric mean).\n"
    )


def plot(results):
    figure, axes = plt.subplots(
        len(results), figsize=(7, 8), sharex=True, layout="constrained"
    )
    for ax, (workload, runs) in zip(axes, results.items(), strict=True):
        ratios = [row[0] / runs[OURS][0] for row in runs.values()]
        colours = ["C0" if "px." in name else "C7" for name in runs]
        ax.bar_label(
            ax.barh(list(runs), ratios, color=colours, log=True),
            fmt="{:,.1f}",
            padding=2,
        )
        ax.set_title(workload, loc="left")
        ax.invert_yaxis()
    axes[-1].set(xlim=(0.3, 3e4), xlabel="time per jump, relative to px.ensemble")
    figure.savefig(DOCS / "images" / "speed.png", dpi=80)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only-compiled", action="store_true")
    only_compiled = parser.parse_args().only_compiled
    results = {name: measure(w, only_compiled) for name, w in WORKLOADS.items()}
    print(report(results))
    if not only_compiled:
        (DOCS / "speed-table.md").write_text(report(results))
        plot(results)


if __name__ == "__main__":
    main()
