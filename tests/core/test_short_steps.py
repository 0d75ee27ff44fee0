"""Frequent jumps take short steps, which keep the tolerance and miss no pulse."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_poisson, both_precisions, by_simulate, long
from scipy import integrate, special

import pdmpjax as px

RATE = 2000.0


class Busy(px.PDMP):
    """x = exp(-t), under a fast channel and a second one whose jumps are counted."""

    def initial_state(self):
        return 1.0, 0

    def flow(self, t, xc, xd):
        return -xc

    def rates(self, t, xc, xd):
        return jnp.array([RATE * (1 + xc), self.second(t, xc)])

    def second(self, t, xc):
        return 0.0

    def jump(self, t, xc, xd, channel, key):
        return xc, xd + channel


def counting(rate):
    class Counting(Busy):
        def second(self, t, xc):
            return rate(t, xc)

    return Counting()


def tolerance():
    return 1e-7 if jax.config.jax_enable_x64 else 1e-5


@both_precisions
def test_times_states_and_integrals_keep_the_tolerance():
    draws = np.random.default_rng(0).exponential(size=3000)
    run = dict(key=KEY, n_jumps=3000, exponentials=draws, save_jumps=True)
    path = px.simulate(Busy(), **run, integrate=lambda t, xc, xd: xc**2)
    # H(t) = RATE (t + 1 - exp(-t)), which Lambert's function inverts.
    shifted = draws.cumsum() / RATE - 1
    times = shifted + special.lambertw(np.exp(-shifted)).real
    np.testing.assert_allclose(path.jumps.t, times, rtol=tolerance())
    np.testing.assert_allclose(path.jumps.xc_after, np.exp(-times), rtol=tolerance())
    wanted = -np.expm1(-2 * times[-1]) / 2
    np.testing.assert_allclose(path.integrals_final, wanted, rtol=tolerance())


def test_they_are_taken_unless_a_solver_is_named():
    """The third-order step leaves a trace that Tsit5 does not, at so short a step."""

    def miss(**solver):
        method = px.CHV(rtol=1e-3, **solver)
        slow = counting(lambda t, xc: 0.0)
        run = dict(key=KEY, t1=20.0, method=method)
        return abs(px.simulate(slow, **run).xc_final / np.exp(-20) - 1)

    assert miss(solver=diffrax.Tsit5()) < 1e-12 < miss() < 1e-6


@pytest.mark.parametrize(
    ("rate", "mean"),
    [
        (lambda t, x: 1e6 * jnp.exp(-(((t - 0.4) / 1e-6) ** 2)), np.pi**0.5),
        long(lambda t, x: 1e6 * (jnp.abs(x - 0.7) < 7e-7), 2.0),
        long(lambda t, x: 1e-6 / (1e-12 + (t - 0.4) ** 2), np.pi),
        long(lambda t, x: 1e6 * (t % 0.1 < 1e-6), 5.0),
        long(
            lambda t, x: (t - 0.4) / jnp.expm1(t - 0.4),
            integrate.quad(lambda s: 1 / special.exprel(s), -0.4, 0.1)[0],
        ),
    ],
    ids=["bump", "window", "peak", "train", "0/0"],
)
def test_a_pulse_far_shorter_than_a_wait_is_seen(rate, mean):
    paths = px.ensemble(counting(rate), key=KEY, n_paths=1000, t1=0.5 - 1e-5)
    assert_poisson(paths.xd_final, mean)


@pytest.mark.long
@pytest.mark.parametrize(
    ("rate", "status"),
    [
        (lambda t, x: 0.4 - t, px.Status.NEGATIVE_RATE),
        (lambda t, x: 1e-9 / (t - 0.4) ** 2, None),
    ],
    ids=["negative", "pole"],
)
def test_a_bad_rate_fails_where_it_begins(rate, status):
    paths = px.ensemble(counting(rate), key=KEY, n_paths=8, t1=0.5, throw=False)
    assert not paths.ok.any() and status in (None, paths.status[0])
    np.testing.assert_allclose(paths.t_final, 0.4, atol=2e-3)


class Sawtooth(Busy):
    def boundaries(self, t, xc, xd):
        return xc - 0.5

    def boundary_jump(self, t, xc, xd, index, key):
        return 1.0, xd

    def scheduled_times(self):
        return jnp.array([2.0])

    def scheduled_jump(self, t, xc, xd, index, key):
        return 2 * xc, xd


@pytest.mark.long
@both_precisions
def test_boundaries_schedules_and_saves_fall_at_their_times_in_both_loops():
    ts = np.array([0.3, 1.0, 2.0, 2.5])
    run = dict(key=KEY, n_paths=40, t1=2.5, ts=ts)
    paths, alone = px.ensemble(Sawtooth(), **run), by_simulate(Sawtooth(), **run)
    wanted = np.exp(-ts) * np.array([1, 2, 8, 8])
    np.testing.assert_allclose(paths.xc, np.tile(wanted, (40, 1)), 3 * tolerance())
    np.testing.assert_allclose(alone.xc, paths.xc, 3 * tolerance())
    assert np.mean(alone.n_jumps == paths.n_jumps) > 0.9


@pytest.mark.long
def test_a_boundary_without_a_slope_is_not_passed():
    class Rooted(Busy):
        def initial_state(self):
            return jnp.array([1.0, 0.0]), 0

        def rates(self, t, xc, xd):
            return RATE

        def boundaries(self, t, xc, xd):
            return xc[0] - 0.5 - jnp.sqrt(xc[1])

    paths = px.ensemble(Rooted(), key=KEY, n_paths=16, t1=1.0)
    np.testing.assert_allclose(paths.t_final, np.log(2), 1e-7)


@pytest.mark.long
def test_a_path_does_not_depend_on_how_long_it_waits_for_its_neighbours():
    class Mixed(Sawtooth):
        pace: float = 1.0

        def rates(self, t, xc, xd):
            return self.pace * super().rates(t, xc, xd)

    def first_paths(others):
        paces = px.PerPath(jnp.where(jnp.arange(64) % 2, others, 1.0))
        paths = px.ensemble(Mixed(paces), key=KEY, n_paths=64, t1=1.0)
        return paths.xc_final[::2], paths.n_steps[::2]

    np.testing.assert_array_equal(first_paths(1.0), first_paths(0.01))
