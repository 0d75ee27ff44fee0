"""How much of its time on one core a program under `jit` takes on all of them."""

import os

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from workloads import CORES, WORKLOADS, in_turns, machine, table

import pdmpjax as px

GENE, NEURON = WORKLOADS["gene"], WORKLOADS["Morris-Lecar"]
TS = np.arange(1.0, 21)
COUNTS = np.random.default_rng(0).poisson(3, (64, len(TS)))


def ensemble(key, n_paths=16_384):
    paths = px.ensemble(NEURON.model, key=key, n_paths=n_paths, **NEURON.options())
    return paths.xc.mean(0)


def in_a_scan(key):
    return lax.map(lambda own: ensemble(own, 1024), jax.random.split(key, 16))


def vmapped(key):
    def one_path(own):
        return px.simulate(GENE.model, key=own, **GENE.options()).t_final

    return jax.vmap(one_path)(jax.random.split(key, 32_768))


def gradient(key, model=px.catalog.TwoStateGene(), n_paths=65_536):  # noqa: B008
    def mean(model):
        run = dict(key=key, n_paths=n_paths, t1=10.0)
        return px.expectation(lambda x: x.xc_final.sum(), model, **run).mean

    return eqx.filter_grad(mean)(jax.tree.map(jnp.asarray, model))


class Coupled(px.PDMP):
    weights: jax.Array

    def initial_state(self):
        return jnp.ones(4), 0

    def flow(self, t, xc, xd):
        return jnp.tanh(self.weights @ xc) + xd - xc

    def rates(self, t, xc, xd):
        return 1 + jnp.tanh(xc[0]) ** 2

    def jump(self, t, xc, xd, channel, key):
        return xc, 1 - xd


def replayed(key):
    return gradient(key, Coupled(np.eye(4)[::-1] / 2), 4096)


def counted(t, xc, xd):
    return px.noise.Poisson(xc + 0.1)


def filtered(key, data, n_particles, ts=None):
    return px.particle_filter(
        px.catalog.TwoStateGene(),
        key=key,
        data=data,
        ts=ts,
        observe=counted,
        n_particles=n_particles,
    ).log_likelihood


PROGRAMS = {
    "`ensemble` of 16,384 neurons": ensemble,
    "16 ensembles of 1,024 in `lax.scan`": in_a_scan,
    "`vmap(simulate)` of 32,768 genes": vmapped,
    "gradient by 4 parameters": gradient,
    "gradient by 16 parameters": replayed,
    "filter of 64 series": lambda key: filtered(
        key, px.TimeSeries(COUNTS, ts=TS), 1024
    ),
    "filter of one, with 65,536 particles": lambda key: filtered(
        key, COUNTS[0], 65_536, TS
    ),
}


def on_cores(program, n_cores):
    run = jax.jit(lambda key: program(key))

    def limited():
        os.environ["PDMPJAX_NUM_THREADS"] = str(n_cores)
        px.simulate(px.catalog.SIR(), key=jax.random.key(0), t1=0.0)  # reads the limit
        return run(jax.random.key(0))

    return limited


def rows():
    for name, program in PROGRAMS.items():
        runs = in_turns({n: on_cores(program, n) for n in (1, CORES)})
        (one, alone, _), (every, shared, _) = runs[1], runs[CORES]
        same = jax.tree.all(jax.tree.map(np.array_equal, one, every))
        yield (
            name,
            f"{1e3 * alone:.0f}",
            f"{shared / alone:.2f}",
            "yes" if same else "NO",
        )


if __name__ == "__main__":
    header = "under `jit`", "ms on one core", f"on {CORES}, relative", "same bits"
    print(machine(), table(header, rows()), sep="\n\n")
