"""All workloads against all peers. Writes docs/speed-table.md and its plot.

    pip install ".[dev]" -r benchmarks/requirements.txt
    python benchmarks/speed.py [--only-compiled] [--only NAME ...] [--sbml FILE T1]

It needs a C compiler, and SUNDIALS 6 or 7 under /usr or the folder in $SUNDIALS.
`--only-compiled` leaves out the other peers, and `--only` the other workloads. With
either, nothing is written. Each `--sbml` adds a stiff network, run to the time T1.
"""

import argparse
import itertools
import pathlib

import compiled_loop
import filters
import jax
import matplotlib.pyplot as plt
import numpy as np
import peers
import real_size
import waits
from workloads import CORES, WORKLOADS, distance, in_turns, machine, table, timed

import pdmpjax as px

DOCS = pathlib.Path(__file__).parents[1] / "docs"
OURS = "px.ensemble"
COMPILED = {
    "scalar_chv": "CHV in C",
    "cvode": "CVODE",
    "dependency_graph": "dependency graph in C",
    "thinning": "thinning in C",
}
# The workloads that also run as one path, and by what factor that lasts longer.
LONGER = {
    "Morris-Lecar": 300,
    "Hodgkin-Huxley": 10,
    "neurons": 1,
    "10,000 reactions": 1,
}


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


def one_path(workload, runs):
    """One long path by `simulate`, beside one core of the compiled peer."""
    options = workload.options() | {"ts": None, "save_jumps": False}
    options["t1"] = workload.t1 and workload.t1 * LONGER[workload.name]
    path, seconds, _ = timed(
        lambda: px.simulate(workload.model, key=jax.random.key(0), **options)
    )
    ours, peer = 1e9 * seconds / path.n_jumps, runs[COMPILED[workload.peer]][0] * CORES
    return workload.name, f"{path.n_jumps:,}", f"{ours:,.0f}", f"{peer / ours:.2f}"


def contenders(workload):
    """Each with the share of the workload's paths that it gets, to end soon."""
    if workload.name not in WORKLOADS:
        return {}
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


def cost_of_feature(pair):
    runs = in_turns({i: eager(each, each.n_paths) for i, each in enumerate(pair)})
    return pair[0].name, type(pair[1].model).__name__, f"{runs[0][1] / runs[1][1]:.2f}"


def measure(workload, only_compiled):
    peer = compiled_loop.prepare(workload, workload.n_paths)
    results = in_turns(
        {OURS: eager(workload, workload.n_paths), COMPILED[workload.peer]: peer}
    )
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


def report(results, alone, costs, networks):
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
        runs[COMPILED["scalar_chv"]][0] / runs[OURS][0]
        for name, runs in results.items()
        if name in WORKLOADS
    ]
    stiff = "stiff network|variables|end|ms per path and core|CVODE / ours|compile, s"
    stiff += "|for one path, CVODE / ours"
    mean = np.exp(np.mean(np.log(ratios))) if ratios else np.nan
    return (
        f"# Benchmark table\n\nWritten by `python benchmarks/speed.py` on {machine()}. "
        "[Benchmarks](benchmarks.md) gives the method.\n\n"
        "![Time per jump relative to px.ensemble](images/speed.png)\n\n"
        f"{table(header.split('|'), rows)}\n\n"
        f"Over the {len(ratios)} small workloads, CHV in C takes {mean:.2f} times "
        "as long as `px.ensemble` (geometric mean).\n\n"
        f"{table(['one path', 'jumps', 'ns per jump', 'one core of C / ours'], alone)}"
        f"\n\n{table(['feature', 'model', 'time with / without'], costs)}\n"
        + (f"\n{table(stiff.split('|'), networks)}\n" if networks else "")
    )


def plot(results):
    figure, axes = plt.subplots(
        len(results),
        figsize=(7, 13),
        height_ratios=list(map(len, results.values())),
        sharex=True,
        layout="constrained",
    )
    for ax, (workload, runs) in zip(axes, results.items(), strict=True):
        ratios = [row[0] / runs[OURS][0] for row in runs.values()]
        colours = ["C0" if "px." in name else "C7" for name in runs]
        ax.bar_label(
            ax.barh(list(runs), ratios, color=colours, log=True),
            fmt="{:,.2f}",
            padding=2,
        )
        ax.set_title(workload, loc="left")
        ax.invert_yaxis()
    axes[-1].set(xlim=(0.02, 3e4), xlabel="time per jump, relative to px.ensemble")
    figure.savefig(DOCS / "images" / "speed.png", dpi=80)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only-compiled", action="store_true")
    parser.add_argument("--only", nargs="+", metavar="NAME")
    parser.add_argument("--sbml", nargs=2, action="append", default=[])
    args = parser.parse_args()
    results, alone = {}, []
    for each in itertools.chain(WORKLOADS.values(), real_size.workloads()):
        if args.only is None or each.name in args.only:
            results[each.name] = measure(each, args.only_compiled)
            if each.name in LONGER:
                alone.append(one_path(each, results[each.name]))
    costs = (
        [] if args.only else list(map(cost_of_feature, real_size.with_and_without()))
    )
    networks = [real_size.stiff_network(*x) for x in args.sbml]
    text = report(results, alone, costs, networks)
    print(text, flush=True)
    if not (args.only_compiled or args.only):
        more = (
            real_size.heat_equation(),
            filters.report(),
            waits.first_and_later(),
            waits.likelihood_of_events(),
        )
        print(*more, sep="\n\n")
        (DOCS / "speed-table.md").write_text("\n\n".join([text.rstrip(), *more]) + "\n")
        plot(results)


if __name__ == "__main__":
    main()
