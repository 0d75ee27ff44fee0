"""Fit the two-state gene to snapshots from an independent NumPy simulator.

python benchmarks/fit.py recovery               # one fit, timed with its compilation
python benchmarks/fit.py recovery --repeats 10  # other data, starts and keys
python benchmarks/fit.py coverage               # how often the intervals hold the truth
"""

import argparse
import time
import warnings

import jax
import numpy as np

import pdmpjax as px

TRUTH = {"on_rate": 1.0, "off_rate": 2.0, "production": 10.0, "decay": 1.0}
TS = (0.5, 1.5, 4.0)


def snapshot(rng, cells, t, on_rate, off_rate, production, decay):
    """The product in each cell at `t`, by exact waiting times and the exact flow."""
    x, left, on = np.zeros(cells), np.full(cells, t), False
    while left.any():
        wait = np.minimum(
            rng.exponential(1 / (off_rate if on else on_rate), cells), left
        )
        level = on * production / decay
        x = level + (x - level) * np.exp(-decay * wait)
        left, on = left - wait, not on
    return x


def fit_once(seed, cells, factors, **settings):
    """Fit new data, from a start that is off by a random factor in each parameter."""
    rng = np.random.default_rng(seed)
    data = np.stack([snapshot(rng, cells, t, **TRUTH) for t in TS], axis=1)
    start = {
        name: value * rng.uniform(*factors) ** rng.choice([-1, 1])
        for name, value in TRUTH.items()
    }
    model, key = px.catalog.TwoStateGene(**start), jax.random.key(seed)
    return px.fit(
        model, key=key, ts=TS, data=data, observe="product", progress=False, **settings
    )


def recovery(repeats):
    print("seed", *(f"{name:>11}" for name in TRUTH), "    seconds")
    worst = []
    for seed in range(repeats):
        began = time.perf_counter()
        found = fit_once(seed, 5000, (2, 3)).parameters
        seconds = time.perf_counter() - began
        errors = [found[name] / value - 1 for name, value in TRUTH.items()]
        note = "with compilation" if seed == 0 else ""
        print(f"{seed:4}", *(f"{x:+11.1%}" for x in errors), f"{seconds:11.1f}", note)
        worst.append(np.abs(errors).max())
    print(
        f"All four within 10% in {np.sum(np.array(worst) < 0.1)} of {repeats} fits. "
        f"Largest error of a fit: median {np.median(worst):.1%}, most {max(worst):.1%}."
    )


def coverage(repeats):
    scores, held, warned = [], [], 0
    for seed in range(repeats):
        result = fit_once(1000 + seed, 2000, (1, 1.5), steps=150, n_paths=1024)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            errors = result.uncertainty(key=jax.random.key(seed), n_paths=32_768)
        warned += bool(caught)
        found, ends = result.parameters, errors.interval(0.95)
        held.append([ends[x][0] <= TRUTH[x] <= ends[x][1] for x in TRUTH])
        scores.append([(found[x] - TRUTH[x]) / errors.stderr[x] for x in TRUTH])
    print(f"{'':12}95% interval holds   root mean square of error / stderr")
    sizes = np.sqrt(np.mean(np.square(scores), axis=0))
    for name, count, size in zip(TRUTH, np.sum(held, axis=0), sizes, strict=True):
        print(f"{name:12}{count:>11} of {repeats}{size:>12.2f}")
    print(f"In all {np.mean(held):.1%}. {warned} fits were said not to have converged.")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "what", nargs="?", default="recovery", choices=["recovery", "coverage"]
    )
    parser.add_argument("--repeats", type=int, help="default: 1, or 100 for coverage")
    parser.add_argument("--float64", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", arguments.float64)
    if arguments.what == "recovery":
        recovery(arguments.repeats or 1)
    else:
        coverage(arguments.repeats or 100)


if __name__ == "__main__":
    main()
