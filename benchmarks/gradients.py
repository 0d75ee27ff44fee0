"""What a gradient costs, and what it buys beside finite differences."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from workloads import machine, table, timed

import pdmpjax as px

KEY, N_PATHS = jax.random.key(0), 32_768
GENE = np.array([1.0, 2.0, 10.0, 1.0])
WIDE = {"compiler_options": {"xla_cpu_prefer_vector_width": 512}}


class NeuralGene(px.catalog.TwoStateGene):
    net: eqx.nn.MLP = None

    def rates(self, t, xc, xd):
        return jax.nn.softplus(self.net(xc[None] / 10))[xd, None]


class GeneNetwork(px.PDMP):
    """Genes whose proteins set the rates of each other's bursts.

    The state is a pair of arrays, mRNA and protein, with an entry for each gene.
    """

    offsets: jax.Array  # two rows, which add up to each gene's drive without proteins
    weights: jax.Array

    def initial_state(self):
        return tuple(jnp.zeros_like(self.offsets)), None

    def flow(self, t, xc, xd):
        return -xc[0] / 5, (xc[0] / 100 - xc[1]) / 25

    def rates(self, t, xc, xd):
        drive = self.offsets.sum(0) + xc[1] @ self.weights
        return 0.4 * jax.nn.sigmoid(drive)

    def jump(self, t, xc, xd, channel, key):
        size = 50 * jax.random.exponential(key)
        return (xc[0].at[channel].add(size), xc[1]), xd


def bursts(n_genes):
    weights = np.random.default_rng(0).normal(0, 4 / n_genes**0.5, (n_genes, n_genes))
    offsets = np.repeat([[-5.0], [4.0]], n_genes, axis=1)
    return GeneNetwork(jnp.asarray(offsets), jnp.asarray(weights))


def final_x(path):
    return jax.tree.leaves(path.xc_final)[0].sum()


def is_on(path):
    return path.xd_final == 1


def cost(model, n_paths, t1=3.0):
    """The gradient over the ensemble, both under `jit`."""
    run = dict(key=KEY, n_paths=n_paths, t1=t1)
    plain = eqx.filter_jit(lambda m: px.ensemble(m, **run).xc_final, **WIDE)
    gradient = eqx.filter_grad(lambda m: px.expectation(final_x, m, **run).mean)
    gradient = eqx.filter_jit(gradient, **WIDE)
    _, forward, _ = timed(lambda: plain(model), 5)
    result, backward, compiling = timed(lambda: gradient(model), 5)
    size = sum(leaf.size for leaf in jax.tree.leaves(result))
    return size, f"{backward / forward:.1f}", f"{compiling:.0f}"


def efficiency(fn, t1):
    """The summed variance of the gradient in the log parameters, times its seconds."""
    run = dict(key=KEY, n_paths=N_PATHS, t1=t1)

    def estimate(logs):
        return px.expectation(fn, px.catalog.TwoStateGene(*jnp.exp(logs)), **run)

    def values(logs):
        paths = px.ensemble(px.catalog.TwoStateGene(*jnp.exp(logs)), **run)
        return 1.0 * jax.vmap(fn)(paths)

    logs = np.log(GENE)
    seconds = timed(lambda: jax.grad(lambda x: estimate(x).mean)(logs))[1]
    ours = seconds * np.sum(px.estimate_gradient(estimate, logs).stderr ** 2)
    ratios = []
    for step in (0.1, 0.01):
        slopes, seconds, _ = timed(
            lambda h=step: [
                (values(logs + d) - values(logs - d)) / (2 * h) for d in h * np.eye(4)
            ]
        )
        ratios.append(f"{seconds * np.var(slopes, axis=1).sum() / N_PATHS / ours:.1f}")
    return fn.__name__, t1, f"{ours:.1e}", *ratios


if __name__ == "__main__":
    net = eqx.nn.MLP(1, 2, 29, 2, jnp.tanh, key=KEY)
    costs = [
        cost(px.catalog.TwoStateGene(*map(jnp.array, GENE)), N_PATHS),
        cost(NeuralGene(net=net), N_PATHS // 4),
        cost(bursts(4), 8192, 96.0),
        cost(bursts(40), 512, 96.0),
    ]
    print(
        machine(),
        table(("parameters", "time / ensemble", "compile, s"), costs),
        sep="\n\n",
    )
    header = "mean of|t|variance x seconds|differences at 10% / ours|at 1% / ours"
    rows = [efficiency(fn, t1) for fn in (is_on, final_x) for t1 in (3.0, 50.0)]
    print("\n" + table(header.split("|"), rows))
