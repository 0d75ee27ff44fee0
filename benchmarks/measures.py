"""The cost of an integral, of a fit to division times, and of reading a large table."""

import pathlib
import tempfile
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import optimize
from workloads import machine, table

import pdmpjax as px

KEY = jax.random.key(0)


class Cell(px.PDMP):
    """It grows exponentially, and divides at a rate that is a power of its size."""

    scale: float = 1.0
    power: float = 3.0
    birth: float = 1.0
    growth: float = 1.0

    def initial_state(self):
        return self.birth, None

    def flow(self, t, xc, xd):
        return self.growth * xc

    def rates(self, t, xc, xd):
        return (xc / self.scale) ** self.power

    def jump(self, t, xc, xd, channel, key):
        return xc / 2, xd


def seconds(fn, repeats=1):
    def once():
        began = time.perf_counter()
        jax.block_until_ready(fn())
        return time.perf_counter() - began

    return min(once() for _ in range(repeats))


def division_fit(count=20_000):
    random = np.random.default_rng(0)
    birth, growth = random.lognormal(0, [[0.15], [0.2]], (2, count))
    waits = random.exponential(size=count)
    age = np.log1p(waits * 6 * growth * (1.7 / birth) ** 6) / (6 * growth)
    columns = {"cell": range(count), "time": age, "birth": birth, "growth": growth}

    def loss(p):
        first, rise = (birth / p[0]) ** p[1], p[1] * growth * age
        return np.sum(first * np.expm1(rise) / (p[1] * growth) - np.log(first) - rise)

    began = time.perf_counter()
    data = px.Events(columns, by="cell", covariates=["birth", "growth"])
    model = px.fit(Cell(), key=KEY, data=data, progress=False).model
    taken = time.perf_counter() - began
    top = optimize.minimize(loss, [1.7, 6], method="Nelder-Mead").fun
    gap = loss([float(model.scale), float(model.power)]) - top
    return f"{count:,} cells: {taken:.1f} s with compiling, {gap:.4f} below the maximum"


def integral_cost(name, t1):
    def first(t, xc, xd):
        return jnp.ravel(jax.tree.leaves((xc, xd))[0])[0]

    def run(**more):
        model = getattr(px.catalog, name)()
        return lambda: px.ensemble(model, key=KEY, n_paths=20_000, t1=t1, **more)

    plain, *others = (
        seconds(x, 4) for x in (run(), run(integrate=first), run(highest=first))
    )
    return name, *(f"{x / plain:.2f}" for x in others)


def reading_cost(**style):
    rows, random = np.arange(10**6), np.random.default_rng(0)
    columns = {"id": rows // 10, "time": rows % 10, "y": random.normal(size=len(rows))}
    with tempfile.TemporaryDirectory() as folder:
        path = pathlib.Path(folder, "rows.csv")
        pd.DataFrame(columns).to_csv(path, index=False, **style)
        theirs = seconds(lambda: pd.read_csv(path, **style), 3)
        ours = seconds(
            lambda: px.TimeSeries(path, by="id")._records.values.numbers("y"), 2
        )
    return f"a million rows, {style}: {ours:.2f} s, {ours / theirs:.1f} times read_csv"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", False)
    print(machine(), division_fit(), sep="\n")
    print(reading_cost(), reading_cost(sep=";", decimal=","), sep="\n")
    runs = {"TCP": 200.0, "TwoStateGene": 200.0, "MorrisLecar": 350.0, "SIR": 250.0}
    rows = [integral_cost(*run) for run in runs.items()]
    print(table(["model", "with `integrate`", "with `highest`"], rows))
