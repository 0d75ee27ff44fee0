"""Fits of onsets, delays and thresholds, whose exact gradients may be refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY

import pdmpjax as px

TS = np.array([0.7, 1.4, 2.1, 3.0])


def fitted(truth, guess, *start, ts=TS, **options):
    with jax.enable_x64(False):
        paths = px.ensemble(
            truth, *start, key=jax.random.key(1), n_paths=4000, t1=ts[-1], ts=ts
        )
        data = paths.xd if paths.xc is None else paths.xc
        observe = options.pop("observe", lambda t, xc, xd: xd if xc is None else xc)
        options |= dict(key=KEY, ts=ts, data=data, observe=observe, progress=False)
        return px.fit(guess, *start, **options)


class Onset(px.PDMP):
    time: float
    rate: float

    def rates(self, t, xc, xd):
        return jnp.where(t < self.time, 0.5, self.rate)

    def jump(self, t, xc, xd, channel, key):
        return xc, xd + 1


@pytest.mark.long
def test_an_onset_is_recovered():
    result = fitted(Onset(1.0, 4.0), Onset(1.8, 2.0), None, 0)
    np.testing.assert_allclose(
        [result.model.time, result.model.rate], [1, 4], rtol=0.05
    )
    assert "rate" not in result.differenced


class Delayed(px.PDMP):
    lag: float
    rate: float

    def rates(self, t, xc, xd):
        return self.rate

    def jump(self, t, xc, xd, channel, key):
        return xc, xd

    def delay(self, t, xc, xd, channel, key):
        return self.lag

    def complete(self, t, xc, xd, channel, key):
        return xc, xd + 1


@pytest.mark.long
def test_a_delay_alone_goes_by_differences():
    result = fitted(Delayed(0.5, 3.0), Delayed(1.0, 2.0), None, 0, max_pending=32)
    np.testing.assert_allclose(
        [result.model.lag, result.model.rate], [0.5, 3], rtol=0.05
    )
    assert result.differenced == ("lag",) and "By differences: lag" in repr(result)


@pytest.mark.long
def test_differences_keep_to_the_bounds_and_give_an_uncertainty():
    options = dict(max_pending=32, gradient=px.Differences())
    guess = Delayed(1.0, 2.0)
    result = fitted(Delayed(0.5, 3.0), guess, None, 0, **options)
    assert result.differenced == ("lag", "rate")
    with jax.enable_x64(False):
        stderr = result.uncertainty(key=KEY).stderr
    # The last count alone, given the delay, would fix the rate to this.
    assert 1 < stderr["rate"] / np.sqrt(3 / 2.5 / 4000) < 2.5
    assert abs(result.model.lag - 0.5) < 4.5 * stderr["lag"] < 0.05
    bounded = fitted(
        Delayed(0.5, 3.0), guess, None, 0, bounds={"lag": (0.8, 2)}, **options
    )
    assert 0.8 < bounded.model.lag < 0.85


@pytest.mark.long
def test_an_exact_gradient_can_be_insisted_on():
    with pytest.raises(px.SimulationError, match=r"px\.Differences"):
        fitted(
            Delayed(0.5, 3.0),
            Delayed(1.0, 2.0),
            None,
            0,
            max_pending=32,
            gradient="exact",
        )


@pytest.mark.long
def test_the_threshold_and_reset_of_a_neuron_are_recovered():
    truth = px.catalog.IntegrateAndFire(threshold=1.0, reset=0.3)
    guess = px.catalog.IntegrateAndFire(threshold=1.3, reset=0.15)
    result = fitted(truth, guess, ts=2 * TS, train=["threshold", "reset"])
    np.testing.assert_allclose(
        [result.model.threshold, result.model.reset], [1, 0.3], rtol=0.05
    )


class Stiff(px.PDMP):
    rate: float

    def flow(self, t, xc, xd):
        return -1e6 * (xc - xd - jnp.sin(t))

    def rates(self, t, xc, xd):
        return self.rate

    def jump(self, t, xc, xd, channel, key):
        return xc, xd + 1


@pytest.mark.long
def test_a_stiff_model_is_fitted():
    data = np.random.default_rng(0).poisson(2.0, (500, 1)) + np.sin(1)
    options = dict(key=KEY, ts=[1.0], data=data, steps=40, n_paths=64, progress=False)
    result = px.fit(Stiff(1.5), 0.0, 0, **options)
    assert result.model.rate == pytest.approx(2, rel=0.15)
