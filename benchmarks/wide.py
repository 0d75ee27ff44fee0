"""Ten models that are unlike those of speed.py, through each interface.

    python benchmarks/wide.py [NAME ...]

It prints the CPU time of an ensemble for each step or jump. Every other column is the
CPU time for one path, in units of the ensemble's. The gradient and the fit are by one
parameter, and the filter weighs its particles at ten times.
"""

import sys
import time
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from workloads import machine, table

import pdmpjax as px

KEY = jax.random.key(0)
RANDOM = np.random.default_rng(0)


class Paced(px.PDMP):
    pace: float = 1.0

    def seen(self, xc, xd):
        return jnp.mean(jnp.asarray(xd if xc is None else xc, float))


class Window(Paced):
    """The congestion window of TCP."""

    def initial_state(self):
        return 1.0, None

    def flow(self, t, xc, xd):
        return 1.0

    def rates(self, t, xc, xd):
        return self.pace * xc

    def jump(self, t, xc, xd, channel, key):
        return xc / 2, xd


class Cell(Paced):
    """It grows, and divides at a power of its age."""

    def initial_state(self):
        return jnp.array([1.0, 0.0]), None

    def flow(self, t, xc, xd):
        return jnp.array([0.7 * xc[0], 1])

    def rates(self, t, xc, xd):
        return self.pace * 3 * xc[0] * xc[1] ** 1.5

    def jump(self, t, xc, xd, channel, key):
        return jnp.array([xc[0] * jax.random.uniform(key, (), float, 0.4, 0.6), 0]), xd


class ZigZag(Paced):
    """On a correlated normal law in ten dimensions."""

    def initial_state(self):
        return jnp.linspace(-1, 1.1, 10), jnp.ones(10)

    def flow(self, t, xc, xd):
        return xd

    def rates(self, t, xc, xd):
        return self.pace * jnp.maximum(0, xd * (xc + 0.2 * xc.sum()))

    def jump(self, t, xc, xd, channel, key):
        return xc, xd.at[channel].multiply(-1)


class Thermostat(Paced):
    """A heater that switches at two levels, in a room whose door opens at random."""

    def initial_state(self):
        return 20.0, jnp.array([1, 0])

    def flow(self, t, xc, xd):
        return 8 * xd[0] - (xc - 10) * (0.3 + 0.2 * xd[1])

    def rates(self, t, xc, xd):
        return self.pace * (0.5 + xd[1])

    def jump(self, t, xc, xd, channel, key):
        return xc, xd.at[1].set(1 - xd[1])

    def boundaries(self, t, xc, xd):
        return jnp.where(xd[0], 21 - xc, xc - 19)

    def boundary_jump(self, t, xc, xd, index, key):
        return xc, xd.at[0].set(1 - xd[0])


class Patient(Paced):
    """Two hundred doses, with spells in which they are not taken."""

    def initial_state(self):
        return jnp.zeros(2), 1

    def flow(self, t, xc, xd):
        return jnp.array([-3 * xc[0], 3 * xc[0] - xc[1] / (1 + xc[1])])

    def rates(self, t, xc, xd):
        return self.pace * (0.5 - 0.4 * xd)

    def jump(self, t, xc, xd, channel, key):
        return xc, 1 - xd

    def scheduled_times(self):
        return jnp.arange(200) + 0.5

    def scheduled_jump(self, t, xc, xd, index, key):
        return xc.at[0].add(0.5 * xd), xd


CONTACTS = 1.0 * (RANDOM.uniform(size=(100, 100)) < 0.05)


class Contagion(Paced):
    """An SIS epidemic on a graph of 100 people."""

    def initial_state(self):
        return None, jnp.arange(100) % 2

    def rates(self, t, xc, xd):
        return jnp.where(xd, 1, 0.01 + 0.5 * self.pace * (CONTACTS @ xd))

    def jump(self, t, xc, xd, channel, key):
        return xc, xd.at[channel].set(1 - xd[channel])


class Calcium(Paced):
    """Two thousand channels that calcium opens."""

    def initial_state(self):
        return 0.5, 500

    def flow(self, t, xc, xd):
        return xd / 1000 - xc

    def rates(self, t, xc, xd):
        opening = self.pace * (0.1 + xc**2 / (0.5 + xc**2))
        return jnp.array([opening * (2000 - xd), 1.0 * xd])

    def jump(self, t, xc, xd, channel, key):
        return xc, xd + 1 - 2 * channel


class Transcripts(Paced):
    """A protein represses its own gene, after a delay."""

    def initial_state(self):
        return 0.0, None

    def flow(self, t, xc, xd):
        return -0.5 * xc

    def rates(self, t, xc, xd):
        return self.pace * 20 / (1 + (xc / 10) ** 4)

    def jump(self, t, xc, xd, channel, key):
        return xc, xd

    def delay(self, t, xc, xd, channel, key):
        return 2.0

    def complete(self, t, xc, xd, channel, key):
        return xc + 1, xd


class Learned(Paced):
    """A hazard that is a neural network."""

    net: eqx.nn.MLP = eqx.field(
        default_factory=lambda: eqx.nn.MLP(2, 1, 16, 2, jnp.tanh, key=KEY)
    )

    def initial_state(self):
        return jnp.ones(2), None

    def flow(self, t, xc, xd):
        return jnp.array([xc[1], -xc[0]]) - 0.2 * xc

    def rates(self, t, xc, xd):
        return self.pace * 2 * jax.nn.softplus(self.net(xc))

    def jump(self, t, xc, xd, channel, key):
        return xc + jax.random.normal(key, (2,)), xd


class Insurer(Paced):
    """Seasonal claims of a gamma law, against premiums and interest."""

    def initial_state(self):
        return 10.0, None

    def flow(self, t, xc, xd):
        return 45 + 0.03 * xc

    def rates(self, t, xc, xd):
        return self.pace * 20 * (1 + 0.5 * jnp.sin(2 * jnp.pi * t))

    def jump(self, t, xc, xd, channel, key):
        return xc - jax.random.gamma(key, 2.0), xd


# Each with its end, for some hundreds of steps.
MODELS = {
    Window: 200,
    Cell: 30,
    ZigZag: 20,
    Thermostat: 50,
    Patient: 100,
    Contagion: 3,
    Calcium: 2,
    Transcripts: 20,
    Learned: 50,
    Insurer: 10,
}
N_PATHS = 2048


def cpu_seconds(run):
    """The better of two calls after the first."""
    seconds = []
    for _ in range(3):
        began = time.process_time()
        jax.block_until_ready(run())
        seconds.append(time.process_time() - began)
    return min(seconds[1:])


def row_of(kind, t1):
    model, ts = kind(), np.linspace(0.1, 1, 10) * t1
    options = dict(key=KEY, n_paths=N_PATHS, t1=t1, progress=False)

    def ensemble():
        return px.ensemble(model, **options)

    def mean(pace):
        def fn(path):
            return model.seen(path.xc_final, path.xd_final)

        return px.expectation(fn, kind(pace), **options).mean

    paths = px.ensemble(model, ts=ts, **options)
    seen = np.asarray(jax.vmap(jax.vmap(model.seen))(paths.xc, paths.xd))
    spread = seen.std(0).mean()
    data = dict(
        ts=ts, observe=lambda t, x, n: px.noise.Normal(model.seen(x, n), spread)
    )
    series = dict(key=KEY, data=seen[0], n_particles=N_PATHS, **data)
    snapshots = dict(key=KEY, data=seen[:100], steps=4, train="pace", **data)
    keys = jax.random.split(KEY, 32)
    one = jax.jit(lambda key: px.simulate(model, key=key, t1=t1).n_jumps)
    runs = [
        (lambda: [one(key) for key in keys], len(keys)),
        (jax.jit(ensemble), N_PATHS),
        (lambda: jax.grad(mean)(1.0), N_PATHS),
        (lambda: px.particle_filter(model, **series).log_likelihood, N_PATHS),
        (lambda: px.fit(model, progress=False, **snapshots).losses, 4 * N_PATHS),
    ]
    unit, paths = cpu_seconds(ensemble) / N_PATHS, ensemble()
    n_jumps, n_steps = paths.n_jumps.mean(), paths.n_steps.mean()
    facts = f"{n_steps / n_jumps:.1f}", f"{1e9 * unit / max(n_steps, n_jumps):.0f}"
    return kind.__name__, *facts, *(f"{cpu_seconds(f) / n / unit:.1f}" for f, n in runs)


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)  # the fits are cut short
    chosen = [x for x in MODELS if x.__name__ in sys.argv[1:]] or MODELS
    header = "model|steps a jump|ns a step|`simulate`|`jit`|gradient|filter|fit"
    rows = [row_of(kind, MODELS[kind]) for kind in chosen]
    print(machine(), table(header.split("|"), rows), sep="\n\n")
