"""The filter against the forward algorithm, and against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from helpers import KEY, STANDARD_ERRORS, assert_mean
from jax.scipy.linalg import expm
from scipy import stats

import pdmpjax as px

TS = np.arange(1.0, 13) / 2
COUNTS = np.array([1, 0, 4, 6, np.nan, 3, 1, 0, 2, 7, np.nan, 5])
TRUTH = np.array([1.0, 0.7, 4.0])
KEYS = jax.random.split(KEY, 100)


class Ring(px.PDMP):
    """Three states. The last one is bright."""

    up: float
    down: float
    glow: float

    def initial_state(self):
        return None, 0

    def rates(self, t, xc, xd):
        return jnp.array([self.up, self.down])

    def jump(self, t, xc, xd, channel, key):
        return xc, (xd + 1 - 2 * channel) % 3


def light(t, xc, xd, model):
    return px.noise.Poisson(0.5 + model.glow * xd / 2)


def filtered(p, key, data=COUNTS, **more):
    return px.particle_filter(
        Ring(*p), key=key, ts=TS, data=data, observe=light, n_particles=512, **more
    )


@jax.jit
def forward(p):
    """The log-likelihood, and the filtered mean at each time."""
    turn, states = np.roll(np.eye(3), 1, 1), np.arange(3)
    step = expm((p[0] * turn + p[1] * turn.T - (p[0] + p[1]) * np.eye(3)) / 2)

    def update(law, y):
        seen = jax.scipy.stats.poisson.pmf(jnp.nan_to_num(y), 0.5 + p[2] * states / 2)
        law = law @ step * jnp.where(jnp.isnan(y), 1, seen)
        return law / law.sum(), (jnp.log(law.sum()), law @ states / law.sum())

    logs, means = jax.lax.scan(update, np.eye(3)[0], COUNTS)[1]
    return logs.sum(), means


def test_the_likelihood_is_unbiased_under_jit_and_vmap():
    runs = jax.jit(jax.vmap(lambda key: filtered(TRUTH, key)))(KEYS)
    exact, means = forward(TRUTH)
    assert_mean(np.exp(runs.log_likelihood - exact), 1)
    assert_mean(runs.xd.mean(1), means)
    np.testing.assert_allclose(runs.ess[:, [4, 10]], 512)
    assert np.all((runs.ess > 10) & (runs.ess < 512.001))


@pytest.mark.long
def test_the_gradient_matches_and_leads_optax_to_the_maximum():
    slope = jax.jit(jax.grad(lambda p, key: filtered(p, key).log_likelihood))
    exact = jax.jit(jax.grad(lambda p: forward(p)[0]))
    assert_mean([slope(TRUTH, key) for key in KEYS], exact(TRUTH))

    def climb(slope):
        optimizer, logs = optax.adam(optax.cosine_decay_schedule(0.1, 200)), np.zeros(3)
        state, update = optimizer.init(logs), jax.jit(optimizer.update)
        for key in jax.random.split(KEY, 200):
            move, state = update(-np.exp(logs) * slope(np.exp(logs), key), state)
            logs += move
        return forward(np.exp(logs))[0]

    assert climb(slope) > climb(lambda p, key: exact(p)) - 0.1


def test_tables_impossible_data_and_bad_input():
    exact = float(forward(TRUTH)[0])
    with jax.enable_x64(False):
        plain = filtered(TRUTH, KEY)
        table = pd.DataFrame({"Time (s)": TS, "photons": COUNTS})
        assert filtered(TRUTH, KEY, table).log_likelihood == plain.log_likelihood
        assert abs(plain.log_likelihood - exact) < 1 and "ess" in repr(plain)
        with pytest.warns(RuntimeWarning, match="No particle explains .* t = 2"):
            never = filtered(TRUTH, KEY, np.where(TS == 2, -1, COUNTS))
        assert never.log_likelihood == -np.inf and never.ess[3] == 0
        with pytest.raises(px.SimulationError, match="negative"):
            filtered(TRUTH * [-1, 1, 1], KEY)
        assert np.isnan(filtered(TRUTH * [-1, 1, 1], KEY, throw=False).log_likelihood)
        with pytest.raises(ValueError, match="gave NaN"):
            filtered(TRUTH * [1, 1, -1], KEY)
    for data, words in (
        (COUNTS[1:], r"\(12, ...\)"),
        (COUNTS + 0.5, "whole counts"),
        (pd.concat([table, table]), "several rows at time 0.5"),
    ):
        with pytest.raises(ValueError, match=words):
            filtered(TRUTH, KEY, data)


class Pipeline(px.PDMP):
    """Starts complete 1.5 later, and a dose adds 10 at t = 2."""

    rate: float

    def rates(self, t, xc, xd):
        return self.rate

    def jump(self, t, xc, xd, channel, key):
        return xc, xd

    def delay(self, t, xc, xd, channel, key):
        return 1.5

    def complete(self, t, xc, xd, channel, key):
        return xc, xd + 1

    def scheduled_times(self):
        return jnp.array([2.0])

    def scheduled_jump(self, t, xc, xd, index, key):
        return xc, xd + 10


@pytest.mark.long
def test_delays_and_doses_go_with_their_particles():
    def likelihood(rate, key):
        settings = {
            "ts": [1.0, 2.0, 3.0, 4.0],
            "data": [0, 12, 13, 16],
            "max_pending": 24,
        }
        run = px.particle_filter(Pipeline(rate), None, 0, key=key, **settings)
        return run.log_likelihood

    both = jax.jit(jax.value_and_grad(likelihood))
    values, slopes = np.transpose([both(2.0, key) for key in KEYS])
    exact = stats.poisson.logpmf([2, 1, 3], [1, 2, 2]).sum()
    assert_mean(np.exp(values - exact), 1)
    assert_mean(slopes, 6 / 2 - 2.5)


@pytest.mark.long
def test_a_flow_with_a_threshold_and_noise_that_observe_closes_over():
    """With no random jump, the filter is exact."""

    class Saw(px.PDMP):
        speed: float

        def flow(self, t, xc, xd):
            return self.speed

        def boundaries(self, t, xc, xd):
            return 1 - xc

        def boundary_jump(self, t, xc, xd, index, key):
            return 0.0, xd

    ts, ys = np.array([0.0, 0.7, 1.6, 3.2]), np.array([0.1, 0.5, 0.9, 0.1])

    def likelihood(scale, speed=1.0):
        def observe(t, xc, xd):
            return px.noise.Normal(xc, scale)

        run = dict(key=KEY, ts=ts, data=ys, observe=observe, n_particles=16)
        return px.particle_filter(Saw(speed), 0.0, None, **run).log_likelihood

    value, slope = jax.value_and_grad(likelihood)(0.5)
    assert value == pytest.approx(stats.norm.logpdf(ys, ts % 1, 0.5).sum(), rel=1e-5)
    assert slope == pytest.approx(np.sum(8 * (ys - ts % 1) ** 2 - 2), rel=1e-5)
    with pytest.raises(px.SimulationError, match="forced jump"):
        jax.grad(likelihood, 1)(0.5, 1.0)


@pytest.mark.long
def test_a_series_may_start_at_rest():
    gene, n = px.catalog.TwoStateGene(2.0, 3.0, 1.0, 1.0), 20_000
    run = px.particle_filter(
        gene, key=KEY, t0=-np.inf, ts=[0.0], data=[1], n_particles=n,
        observe=lambda t, xc, xd: px.noise.Binomial(1, xc),
    )  # fmt: skip
    assert abs(np.exp(run.log_likelihood) - 0.4) < STANDARD_ERRORS * 0.2 / np.sqrt(n)
    assert abs(run.xc.mean() - 0.5) < STANDARD_ERRORS * 0.3 / np.sqrt(n)
