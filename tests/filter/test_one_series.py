"""One long series against the forward and backward algorithms."""

import functools

import jax
import numpy as np
import pytest
from helpers import KEY, STANDARD_ERRORS, assert_mean
from hidden_counts import (
    STATES,
    TRUTH,
    TS,
    BirthDeath,
    counted,
    exact,
    forward,
    simulated,
    smoothed,
)
from scipy import optimize, stats

import pdmpjax as px

COUNTS = simulated(0)
SERIES = px.TimeSeries(COUNTS, ts=TS)


@functools.cache
def best():
    found = optimize.minimize(lambda x: -exact(np.exp(x), COUNTS), np.log(TRUTH))
    return np.exp(found.x), -found.fun


@functools.cache
def fitted():
    with jax.enable_x64(False):
        return px.fit(BirthDeath(15.0, 0.17), key=KEY, data=SERIES, observe=counted)


@functools.cache
def surface():
    """The exact log-likelihood, on a grid of log(death) and log(birth / death)."""
    birth, death = best()[0]
    deaths = np.log(death) + np.linspace(-2, 2.4, 45)
    levels = np.log(birth / death) + np.linspace(-0.4, 0.4, 21)
    rows = [[exact(np.exp([x + y, x]), COUNTS) for y in levels] for x in deaths]
    return deaths, levels, np.array(rows)


@pytest.mark.long
def test_terms_and_smoothed_paths_match_the_exact_ones():
    run = px.particle_filter(BirthDeath(*TRUTH), key=KEY, data=SERIES, observe=counted)
    np.testing.assert_allclose(run.log_likelihoods, forward(TRUTH, COUNTS)[0], atol=0.5)
    assert run.log_likelihoods.sum() == pytest.approx(run.log_likelihood)
    paths, laws = run.smooth(key=KEY, n_paths=400), smoothed(TRUTH, COUNTS)
    means = laws @ STATES
    # With two ancestors for each path, they are worth two thirds as many independent
    # ones.
    errors = np.sqrt((laws @ STATES**2 - means**2) / 400 * 1.5)
    assert np.all(np.abs(paths.xd.mean(0) - means) < STANDARD_ERRORS * errors)
    assert len(np.unique(paths.xd[:, :10], axis=0)) > 250
    assert run.to_xarray().xd.dims == ("particle", "time")
    assert px.plot.filtered(run).lines and px.plot.filtered(run, None, "ess").lines


@pytest.mark.long
def test_the_fit_and_its_errors_match_the_exact_ones():
    result, (point, top) = fitted(), best()
    assert exact([result.model.birth, result.model.death], COUNTS) > top - 0.3
    assert len(result.losses) == 300 and result.stopped is None
    steps = 1e-3 * np.diag(point)
    hessian = [
        [
            sum(s * exact(point + s * a + b, COUNTS) for s in (1, -1))
            - sum(s * exact(point + s * a - b, COUNTS) for s in (1, -1))
            for a in steps
        ]
        for b in steps
    ] / np.outer(2e-3 * point, 2e-3 * point)
    with jax.enable_x64(False):
        errors, aic = result.uncertainty(key=KEY), result.aic(key=KEY)
        assert px.plot.fit(result, n_paths=500).lines
    found = [errors.stderr[x] / result.parameters[x] for x in ("birth", "death")]
    wanted = np.sqrt(np.diag(np.linalg.inv(-hessian))) / point
    np.testing.assert_allclose(found, wanted, rtol=0.2)
    wanted = 4 - 2 * exact([result.model.birth, result.model.death], COUNTS)
    assert abs(aic.mean - wanted) < STANDARD_ERRORS * aic.stderr


@pytest.mark.long
def test_the_profile_matches_the_exact_one():
    with jax.enable_x64(False):
        found = fitted().profile("death", key=KEY)

    def profile(death):
        def loss(level):
            return -exact([death * level, death], COUNTS)

        return -optimize.minimize_scalar(loss, bounds=(5, 20)).fun - best()[1]

    for end in found.interval(0.95):
        assert profile(end) == pytest.approx(-1.92, abs=0.35)
    assert "95% interval" in repr(found) and found.plot().lines
    with pytest.raises(ValueError, match="not one of the trained"):
        fitted().profile("deaths", key=KEY)


@pytest.mark.long
def test_the_posterior_matches_the_exact_one():
    prior = {"death": px.noise.LogNormal(0.0, 0.5)}
    with jax.enable_x64(False):
        found = fitted().posterior(key=KEY, prior=prior, n_draws=500)
    deaths, _, logs = surface()
    weights = np.exp(logs - logs.max()).sum(1) * stats.norm.pdf(deaths, 0, 0.5)
    mean = np.average(deaths, weights=weights)
    spread = np.sqrt(np.average((deaths - mean) ** 2, weights=weights))
    draws, error = np.log(found.samples["death"]), spread / np.sqrt(found.ess)
    assert found.ess > 150
    assert abs(draws.mean() - mean) < STANDARD_ERRORS * error
    assert abs(draws.std() - spread) < STANDARD_ERRORS * error
    assert found.to_xarray().death.dims == ("chain", "draw")
    assert found.plot().patches and found.plot("birth", "death").lines


@pytest.mark.long
def test_the_pure_likelihood_and_its_gradient():
    data = px.TimeSeries(COUNTS[:20], ts=TS[:20])
    f = px.likelihood(BirthDeath(*TRUTH), data=data, observe=counted)
    both = jax.value_and_grad(lambda p, key: f(BirthDeath(*p), key))
    values, slopes = jax.jit(jax.vmap(both, (None, 0)))(
        TRUTH, jax.random.split(KEY, 64)
    )
    assert_mean(np.exp(values - exact(TRUTH, COUNTS[:20])), 1)
    assert_mean(slopes, optimize.approx_fprime(TRUTH, exact, 1e-6, COUNTS[:20]))


def coverage(n_sets=100):
    """How often 95% intervals hold the truth. Run this file as a script for it."""
    held, worst = np.zeros(2, int), 0.0
    for seed in range(1, n_sets + 1):
        counts, keys = simulated(seed), jax.random.split(jax.random.key(seed))
        data = px.TimeSeries(counts, ts=TS)
        result = px.fit(
            BirthDeath(*TRUTH * [2, 0.5]), key=keys[0], data=data, observe=counted
        )
        ends = np.array(list(result.uncertainty(key=keys[1]).interval().values()))
        held += (ends[:, 0] < TRUTH) & (ends[:, 1] > TRUTH)
        point = np.array([result.model.birth, result.model.death], float)
        top = optimize.minimize(
            lambda x, y: -exact(np.exp(x), y), np.log(point), counts
        )
        worst = max(worst, gap := -top.fun - exact(point, counts))
        print(
            seed,
            held,
            ends[1],
            f"{gap:.3f} below the maximum, at worst {worst:.3f}",
            flush=True,
        )


if __name__ == "__main__":
    coverage()
