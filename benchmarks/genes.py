"""How near the default fit of telegraph counts comes to the exact maximum."""

import math
import time

import jax
import numpy as np
from scipy import optimize, special, stats

import pdmpjax as px

NAMES = ["on_rate", "off_rate", "production"]
N_KEYS = 10
# The parameters, in units of the decay rate, and the number of cells.
GENES = [
    ((1, 2, 30), 2000),
    ((0.5, 5, 11), 1000),
    ((0.2, 10, 500), 5000),
    ((2, 20, 200), 2000),
    ((0.1, 0.2, 60), 10_000),
    ((5, 3, 160), 500),
    ((0.8, 1.5, 1400), 1000),
    ((3, 50, 8000), 3000),
]


def draw(parameters, n_cells, seed):
    on, off, production = parameters
    random = np.random.default_rng(seed)
    return random.poisson(production * random.beta(on, off, n_cells))


def exact(parameters, counts):
    """The Poisson-Beta log-likelihood, by Gauss-Jacobi quadrature."""
    on, off, production = parameters
    values, repeats = np.unique(counts, return_counts=True)
    nodes, weights = special.roots_jacobi(300, off - 1, on - 1)
    terms = stats.poisson.logpmf(values[:, None], production * (1 + nodes) / 2)
    with np.errstate(divide="ignore"):
        return repeats @ special.logsumexp(terms + np.log(weights / weights.sum()), 1)


def fit(counts, key=0):
    return px.fit(
        px.catalog.TwoStateGene(),
        key=jax.random.key(key),
        ts=[math.inf],
        data=counts[:, None],
        observe=lambda t, xc, xd: px.noise.Poisson(xc),
        train=NAMES,
        progress=False,
    )


def shortfall(result, counts, truth):
    bounds = np.log([(0.01, 100), (0.01, 300), (0.1, 1e6)])
    found = [float(result.parameters[name]) for name in NAMES]
    searches = (
        optimize.minimize(
            lambda x: -exact(np.exp(x), counts),
            start,
            method="Nelder-Mead",
            bounds=bounds,
            options={"xatol": 0.01, "fatol": 0.005},
        )
        for start in np.clip(np.log([truth, found]), *bounds.T)
    )
    return -min(best.fun for best in searches) - exact(found, counts)


if __name__ == "__main__":
    from workloads import machine, table

    jax.config.update("jax_enable_x64", False)
    rows = []
    for seed, (truth, n_cells) in enumerate(GENES):
        counts, began = draw(truth, n_cells, seed), time.process_time()
        results = [fit(counts, key) for key in range(N_KEYS)]
        seconds = (time.process_time() - began) / N_KEYS
        values = np.array(
            [exact([float(x.parameters[k]) for k in NAMES], counts) for x in results]
        )
        gaps = values[0] + shortfall(results[0], counts, truth) - values
        n_held = np.sum(gaps <= [x.shortfall for x in results])
        facts = f"{counts.mean():.0f}", f"{gaps.max():.2f}", n_held, f"{seconds:.1f}"
        rows.append((truth, n_cells, *facts))
    header = "on, off, production|cells|molecules a cell|worst gap|within `shortfall`"
    print(machine(), table([*header.split("|"), "CPU seconds"], rows), sep="\n\n")
