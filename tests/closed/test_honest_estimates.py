"""Differences find their step, and a result that cannot be trusted says so."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import KEY, STANDARD_ERRORS, both_precisions

import pdmpjax as px


class Onset(px.PDMP):
    """x is the time. Jumps begin at `level`, and fade within `window` of t = 200."""

    level: float
    window: float = np.inf

    def flow(self, t, xc, xd):
        return 1.0

    def rates(self, t, xc, xd):
        return jnp.where(
            xc > self.level, 3 * jnp.exp(-(((t - 200) / self.window) ** 2)), 0
        )

    def jump(self, t, xc, xd, channel, key):
        return xc, xd + 1


def count(path):
    return 1.0 * path.xd_final


@both_precisions
def test_the_bias_of_differences_covers_the_error_at_a_far_position():
    run = dict(key=KEY, n_paths=2000, t1=230.0, gradient=px.Differences())
    found = px.estimate_gradient(
        lambda level: px.expectation(count, Onset(level, 2.0), 0.0, 0, **run), 200.0
    )
    assert abs(found.mean + 3) < abs(found.bias) + STANDARD_ERRORS * found.stderr < 1.5


@both_precisions
def test_the_bias_covers_the_error_where_the_curvature_jumps():
    def mean(p):
        model = px.from_functions(
            flow=lambda t, xc, xd, p: p + (p - 1) * jnp.abs(p - 1),
            rates=lambda t, xc, xd, p: 1.0,
            stoichiometry=[1],
            params=p,
        )
        run = dict(key=KEY, n_paths=64, t1=1.0, gradient=px.Differences())
        return px.expectation(lambda path: path.xc_final, model, 0.0, 0, **run)

    found = px.estimate_gradient(mean, 1.0)
    np.testing.assert_allclose(found.bias, found.mean - 1, rtol=1e-2)


@pytest.mark.long
@both_precisions
def test_a_fit_keeps_a_threshold_that_lies_far_from_zero():
    ts = np.array([200.5, 201.0, 202.0])
    data = np.random.default_rng(0).poisson(3 * (ts - 200), (1000, 3))
    run = dict(key=KEY, ts=ts, data=data, observe=lambda t, xc, xd: xd, train=["level"])
    result = px.fit(Onset(199.4, 1e6), 0.0, 0, **run)
    assert abs(result.model.level - 200) < 0.1


class Source(px.PDMP):
    log_rate: float

    def rates(self, t, xc, xd):
        return jnp.exp(self.log_rate)

    def jump(self, t, xc, xd, channel, key):
        return xc, xd + 1


@both_precisions
def test_a_hessian_is_right_at_a_parameter_near_zero():
    jumps = np.linspace(0.5, 59.5, 60)
    second = jax.jit(
        jax.hessian(
            lambda b: px.log_likelihood(Source(b), None, 0, jumps=jumps, t1=60.0)
        )
    )
    for b in (0.0, 1e-15, 1e-8, 1e-6, 1e-4, 1e-2, 3.0):
        np.testing.assert_allclose(second(b), -60 * np.exp(b), rtol=5e-3)


@pytest.mark.long
@both_precisions
def test_a_fit_that_has_not_arrived_says_so():
    data = np.random.default_rng(0).poisson(20.0, (500, 1))
    run = dict(key=KEY, ts=[1.0], data=data, observe=lambda t, xc, xd: xd, steps=12)
    with pytest.warns(RuntimeWarning, match="still moving"):
        px.fit(Source(1.0), None, 0, optimizer=optax.adam(0.01), **run)
    uphill = optax.chain(optax.adam(0.3), optax.scale(-1), optax.clip(0.3))
    with pytest.warns(RuntimeWarning, match="worse than it began"):
        px.fit(Source(2.6), None, 0, optimizer=uphill, **run | {"steps": 25})


class Dying(px.PDMP):
    size: float

    def initial_state(self):
        return None, jnp.round(self.size).astype(int)

    def rates(self, t, xc, xd):
        return 0.5 * xd

    def jump(self, t, xc, xd, channel, key):
        return xc, xd - 1


@both_precisions
def test_the_rounding_of_a_large_count_is_found():
    def survivors(size, **options):
        return px.expectation(
            count, Dying(size), key=KEY, n_paths=64, t1=1.0, **options
        )

    for size in (3000.0, 50_000.0):
        with pytest.raises(px.SimulationError, match="Differences"):
            px.estimate_gradient(survivors, size)
    found = px.estimate_gradient(
        lambda n: survivors(n, gradient=px.Differences()), 3000.0
    )
    assert abs(found.mean - np.exp(-0.5)) < STANDARD_ERRORS * found.stderr < 0.1


@both_precisions
def test_an_estimate_that_rests_on_no_event_warns():
    def mean(log_rate):
        return px.expectation(
            count, Source(log_rate), None, 0, key=KEY, n_paths=4000, t1=2.0
        )

    with pytest.warns(RuntimeWarning, match="too few events"):
        mean(-14.0)
    with pytest.warns(RuntimeWarning) as heard:
        px.estimate_gradient(mean, -14.0)
    assert any("no path has made" in str(x.message) for x in heard)
    assert mean(-3.0).stderr > 0


@both_precisions
def test_a_nan_gradient_is_an_error():
    """A tank that has run dry, where the root of its level has no slope."""

    def outflow(k):
        model = px.from_functions(
            flow=lambda t, xc, xd, k: [-k * jnp.sqrt(jnp.maximum(xc[0], 0)), xc[0]],
            rates=lambda t, xc, xd, k: 1.0,
            stoichiometry=[1],
            params=k,
        )
        run = dict(key=KEY, n_paths=16, t1=5.0)
        return px.expectation(lambda x: x.xc_final[1], model, [1.0, 0.0], 0, **run).mean

    with pytest.raises(px.SimulationError, match="no slope at some point"):
        jax.grad(outflow)(1.0)


@pytest.mark.long
@both_precisions
def test_a_law_with_no_slope_at_zero_is_right_or_named():
    distributions = pytest.importorskip("numpyro.distributions")

    def slope(law):
        def log_likelihood(rate):
            run = dict(key=KEY, ts=[1.0, 2.0], data=np.array([0.0, 3.0]))
            model = px.catalog.TwoStateGene(on_rate=rate)
            run["observe"] = lambda t, xc, xd: law(xc)
            return px.particle_filter(model, **run).log_likelihood

        return jax.grad(log_likelihood)(1.0)

    wanted = slope(px.noise.Poisson)
    try:
        np.testing.assert_allclose(slope(distributions.Poisson), wanted, rtol=1e-3)
    except px.SimulationError as error:
        assert "no slope at some point" in str(error)
