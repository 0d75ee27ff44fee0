"""A steady state holds for all that is read, however slow, and for a whole sweep."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_mean, both_precisions

import pdmpjax as px


class Switched(px.PDMP):
    """x follows `low` or `high` at this pace, as a switch flips between them."""

    flips: float
    pace: float
    low: float
    high: float

    def flow(self, t, xc, xd):
        return self.pace * (jnp.where(xd, self.high, self.low) - xc)

    def rates(self, t, xc, xd):
        return self.flips

    def jump(self, t, xc, xd, channel, key):
        return xc, 1 - xd


@both_precisions
def test_a_slow_variable_beside_fast_jumps_is_settled_or_named():
    def run(flips, **options):
        model = Switched(flips, 5e-4, 2.0, 2.0)
        return px.stationary(model, 1.7, 0, key=KEY, n_paths=64, **options)

    np.testing.assert_allclose(run(0.02).xc_final, 2, atol=0.01)
    with pytest.raises(px.SimulationError, match="steady state"):
        run(500.0, max_jumps=4000)


class Plastic(px.PDMP):
    """Kicks whose size creeps towards 3. Only the jump reads that size."""

    def flow(self, t, xc, xd):
        return -xc

    def rates(self, t, xc, xd):
        return 1.0

    def jump(self, t, xc, xd, channel, key):
        return xc + xd, 0.998 * xd + 0.006


@pytest.mark.long
@both_precisions
def test_a_variable_that_only_a_jump_reads_is_settled():
    run = dict(key=KEY, n_paths=1000, observe=lambda t, xc, xd: xc)
    assert_mean(px.stationary(Plastic(), 0.0, 0.5, **run).xc_final, 3)


@pytest.mark.long
@both_precisions
def test_a_sweep_is_settled_where_it_is_slowest():
    class Critical(Switched):
        def flow(self, t, xc, xd):
            return (self.pace**2 + 0.003) * (self.high * xd - xc)

    model = Critical(1.0, px.PerPath(np.repeat([-1.0, 0.0, 1.0], 200)), 0.0, 4.0)
    paths = px.stationary(model, 0.0, 0, key=KEY, n_paths=600)
    assert_mean(paths.xc_final.reshape(3, 200).T, 2)
