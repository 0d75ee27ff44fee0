"""The filter of 1,000 short series, against a plain bootstrap filter in C.

python benchmarks/filters.py
"""

import concurrent.futures
import ctypes

import jax
import jax.numpy as jnp
import numpy as np
from compiled_loop import build
from workloads import CORES, in_turns, table

import pdmpjax as px

N_SERIES, N_TIMES, N_PARTICLES = 1000, 6, 1024
FROM, TO = np.array([[0, 0, 1, 1, 1, 2, 2], [1, 3, 0, 2, 3, 1, 3]], np.int32)


class Illness(px.PDMP):
    q: np.ndarray

    def initial_state(self):
        return None, jnp.int32(0)

    def rates(self, t, xc, xd):
        return jnp.where(xd == FROM, self.q, 0)

    def jump(self, t, xc, xd, channel, key):
        return xc, jnp.asarray(TO)[channel]


class Misread:
    """A stage that is right nine times in ten."""

    def __init__(self, stage):
        self.stage = stage

    def log_prob(self, value):
        return jnp.where(value == self.stage, np.log(0.9), np.log(0.1 / 3))

    def sample(self, key):
        return (
            self.stage + jax.random.choice(key, 4, p=np.array([27, 1, 1, 1]) / 30)
        ) % 4


class BirthDeath(px.PDMP):
    birth: float
    death: float

    def initial_state(self):
        return None, jnp.int32(10)

    def rates(self, t, xc, xd):
        return [self.birth, self.death * xd]

    def jump(self, t, xc, xd, channel, key):
        return xc, xd + 1 - 2 * channel


PANELS = {
    "ILLNESS": (
        Illness(np.array([0.13, 0.05, 0.24, 0.31, 0.08, 0.15, 0.33])),
        lambda t, xc, xd: Misread(xd),
    ),
    "BIRTH_DEATH": (BirthDeath(5.0, 0.5), lambda t, xc, xd: px.noise.Poisson(xd + 0.1)),
}


def in_c(name, ts, ys):
    library = build("bootstrap_filter", [f"-D{name}"])
    library.filter.argtypes = [ctypes.c_int64] * 4 + [np.ctypeslib.ndpointer()] * 3

    def one_core(seed, ts, ys):
        logs = np.empty(len(ts))
        library.filter(seed, *ts.shape, N_PARTICLES, ts, ys, logs)
        return logs.sum()

    def run():
        shares = (np.array_split(x, CORES) for x in (ts, ys))
        with concurrent.futures.ThreadPoolExecutor(CORES) as threads:
            return sum(threads.map(one_core, 10**15 * np.arange(CORES), *shares))

    return run


def measure(name):
    (model, observe), key = PANELS[name], jax.random.key(0)
    ts = np.random.default_rng(0).uniform(0.5, 1.5, (N_SERIES, N_TIMES)).cumsum(1)
    blank = px.TimeSeries(0 * ts, ts=ts)
    truth = px.fit(model, key=key, data=blank, observe=observe, steps=0)
    ys = np.asarray(truth.sample(key=key, n_paths=N_SERIES), float)
    run = dict(data=px.TimeSeries(ys, ts=ts), observe=observe)
    f = px.likelihood(model, **run)
    results = in_turns(
        {
            "px.likelihood": lambda: f(model, key),
            "px.particle_filter": lambda: (
                px.particle_filter(model, key=key, **run).log_likelihood
            ),
            "bootstrap filter in C": in_c(name, ts, ys),
        }
    )
    return [
        (
            name.lower().replace("_", "-"),
            runner,
            f"{1e9 * seconds * CORES / ts.size / N_PARTICLES:.1f}",
            f"{seconds / results['px.likelihood'][1]:.2f}",
            f"{value:.1f}",
        )
        for runner, (value, seconds, _) in results.items()
    ]


def report():
    header = (
        "1,000 series|run by|ns per particle, time and core|time / ours|log-likelihood"
    )
    return table(header.split("|"), [row for name in PANELS for row in measure(name)])


if __name__ == "__main__":
    print(report())
