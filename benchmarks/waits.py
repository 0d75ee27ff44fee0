"""First and later calls, each in a new process. speed.py puts them into the manual.

python benchmarks/waits.py [NAME ...]
"""

import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
from workloads import table, timed

import pdmpjax as px


class Gene(px.PDMP):
    """The tutorial's."""

    on_rate: float = 1.0
    off_rate: float = 2.0
    production: float = 20.0

    def initial_state(self):
        return 0.0, 0

    def flow(self, t, xc, xd):
        return self.production * xd - xc

    def rates(self, t, xc, xd):
        return jnp.array([self.on_rate * (1 - xd), self.off_rate * xd])

    def jump(self, t, xc, xd, channel, key):
        return xc, 1 - xd


def observe(t, xc, xd):
    return px.noise.Poisson(xc)


def ensemble(key):
    options = dict(key=key, n_paths=65_536, t1=10.0, progress=False)
    return lambda: px.ensemble(px.catalog.TwoStateGene(), **options).xc_final


def gradient(key):
    def mean(rates):
        model = px.catalog.TwoStateGene(*rates)
        return px.expectation(
            final_product, model, key=key, n_paths=65_536, t1=10.0
        ).mean

    return lambda: jax.grad(mean)(np.array([1.0, 2.0, 10.0, 1.0]))


def final_product(path):
    return path.xc_final


def particle_filter(key):
    ts, counts = np.arange(1.0, 101), np.random.default_rng(0).poisson(3.3, 100)
    options = dict(key=key, ts=ts, data=counts, observe=observe, n_particles=4096)
    return lambda: (
        px.particle_filter(px.catalog.TwoStateGene(), **options).log_likelihood
    )


def fit(key):
    from fit import snapshot

    rng, ts = np.random.default_rng(0), [0.5, 1.5, 5.0]
    counts = rng.poisson([snapshot(rng, 1000, t, 1.0, 2.0, 20.0, 1.0) for t in ts]).T
    options = dict(
        key=key, ts=ts, data=counts, observe=observe, steps=60, progress=False
    )
    return lambda: px.fit(Gene(2.0, 1.0, 10.0), **options).model


CASES = {
    "ensemble": ensemble,
    "gradient": gradient,
    "filter": particle_filter,
    "fit": fit,
}


def measure_here(name):
    """In float32, as a new user has it."""
    jax.config.update("jax_enable_x64", False)
    _, later, compiling = timed(
        CASES[name](jax.random.key(0)), 1 if name == "fit" else 5
    )
    print(json.dumps([later + compiling, later]))


def first_and_later(names=CASES, repeats=2):
    """The best of several processes."""
    settings = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "0"}

    def measure(name):
        command = [sys.executable, __file__, "--here", name]
        return json.loads(subprocess.check_output(command, env=settings))

    best = {x: np.min([measure(x) for _ in range(repeats)], axis=0) for x in names}
    rows = [(name, *(f"{x:.2g}" for x in times)) for name, times in best.items()]
    return table(["call", "first, s", "later, s"], rows)


class SelfExciting(px.PDMP):
    """A Hawkes process with no `exact_flow`."""

    baseline: float
    kick: float
    decay: float

    def initial_state(self):
        return 0.0, 0

    def flow(self, t, xc, xd):
        return -self.decay * xc

    def rates(self, t, xc, xd):
        return jnp.array([self.baseline + xc])

    def jump(self, t, xc, xd, channel, key):
        return xc + self.kick, xd


def closed_form(parameters, times, t1):
    """Ozaki's recursion (1979)."""
    baseline, kick, decay = parameters

    def step(excess, gap):
        excess *= jnp.exp(-decay * gap)
        return excess + kick, jnp.log(baseline + excess)

    _, logs = jax.lax.scan(step, 0.0, jnp.diff(times, prepend=0))
    spent = -jnp.expm1(-decay * (t1 - times)).sum()
    return logs.sum() - baseline * t1 - kick / decay * spent


def likelihood_of_events():
    """The log-likelihood with its gradient, under `jit`."""
    parameters, rows = jnp.array([0.5, 0.8, 1.2]), []
    for n in (713, 100_000):
        run = dict(key=jax.random.key(0), n_jumps=n, max_jumps=n, save_jumps=True)
        times = px.simulate(SelfExciting(*parameters), **run).jumps.t

        def ours(x, times=times):
            return px.log_likelihood(SelfExciting(*x), jumps=times, t1=times[-1])

        def exact(x, times=times):
            return closed_form(x, times, times[-1])

        both = [jax.jit(jax.value_and_grad(fn)) for fn in (ours, exact)]
        (found, seconds, first), (wanted, least, _) = (
            timed(lambda fn=fn: fn(parameters), 3 if n > 1000 else 50) for fn in both
        )
        np.testing.assert_allclose(found[0], wanted[0], rtol=1e-3)
        rows.append(
            (f"{n:,}", f"{1e3 * seconds:.1f}", f"{seconds / least:.0f}", f"{first:.1f}")
        )
    return table(["Hawkes events", "ms", "time / closed form", "compile, s"], rows)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--here"]:
        measure_here(sys.argv[2])
    else:
        print(
            first_and_later(sys.argv[1:] or CASES),
            likelihood_of_events(),
            sep="\n\n",
        )
