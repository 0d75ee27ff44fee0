"""Integrals, maxima and a start at rest, against closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    KEY,
    STANDARD_ERRORS,
    Counter,
    assert_mean,
    both_precisions,
    every_loop_and_precision,
)

import pdmpjax as px


class Shots(px.PDMP):
    rate: float = 2.0
    decay: float = 0.5

    def initial_state(self):
        return 0.0, None

    def flow(self, t, xc, xd):
        return -self.decay * xc

    def rates(self, t, xc, xd):
        return self.rate

    def jump(self, t, xc, xd, channel, key):
        return xc + 1, xd


class Spring(px.PDMP):
    speed: float = 1.0

    def initial_state(self):
        return jnp.array([0.0, self.speed]), None

    def flow(self, t, xc, xd):
        return jnp.array([xc[1], -xc[0]])


def level(t, xc, xd):
    return xc


def assert_estimate(found, expected):
    assert np.all(np.abs(found.mean - expected) <= STANDARD_ERRORS * found.stderr)


@every_loop_and_precision
def test_an_integral_a_time_above_and_a_maximum_on_each_path(run):
    paths = run(
        Shots(),
        n_paths=32,
        t1=6.0,
        ts=[0.0, 6.0],
        integrate=lambda t, xc, xd: {"x": xc, "above": xc > 1.5},
        highest=level,
        save_jumps=True,
        max_jumps=64,
    )
    area = (paths.n_jumps - paths.xc_final) / 0.5
    np.testing.assert_allclose(paths.integrals_final["x"], area, 3e-4)
    np.testing.assert_array_equal(paths.integrals["x"][:, 0], 0)
    np.testing.assert_array_equal(paths.highest[:, 1], paths.highest_final)
    t, after = np.asarray(paths.jumps.t), np.asarray(paths.jumps.xc_after)
    waits = np.diff(np.nan_to_num(t, nan=6.0), append=6.0)
    above = np.nansum(np.clip(np.log(after / 1.5) / 0.5, 0, waits), 1)
    np.testing.assert_allclose(paths.integrals_final["above"], above, atol=2e-3)
    np.testing.assert_allclose(paths.highest_final, np.nanmax(after, 1), 1e-6)


@both_precisions
def test_what_lies_inside_a_step_is_found():
    def awkward(t, xc, xd):
        pulse = jnp.exp(-(((t - 1.7) / 1e-2) ** 2))
        return jnp.array([pulse, t**6, jnp.sin(t) ** 2 + jnp.cos(t) ** 2 - 1])

    def peaks(t, xc, xd):
        return jnp.array([xc[0], t * jnp.exp(-t), jnp.where(t > 2, xc[0], -jnp.inf)])

    path = px.simulate(Spring(), key=KEY, t1=3.0, integrate=awkward, highest=peaks)
    expected = [0.01 * np.sqrt(np.pi), 3**7 / 7, 0]
    np.testing.assert_allclose(path.integrals_final, expected, 3e-4, 1e-6)
    np.testing.assert_allclose(path.highest_final, [1, np.exp(-1), np.sin(2)], 2e-4)


class Bounded(Shots):
    def rate_bound(self, t, xc, xd):
        return self.rate

    def exact_flow(self, t, xc, xd, dt):
        return xc * jnp.exp(-self.decay * dt)


@pytest.mark.long
@pytest.mark.parametrize(
    "method", [px.Thinning(), px.EventLocation(), px.CHV(solver=px.AutoStiff())]
)
def test_every_method_integrates(method):
    own = {"integrate": level, "highest": level, "method": method}
    paths = px.ensemble(Bounded(), key=KEY, n_paths=32, t1=5.0, **own)
    area = (paths.n_jumps - paths.xc_final) / 0.5
    np.testing.assert_allclose(paths.integrals_final, area, 1e-5)


@pytest.mark.long
@both_precisions
def test_the_slope_of_a_mean_time_above_a_level():
    def mean(decay, **how):
        own = {"t1": 5.0, "integrate": lambda t, xc, xd: xc > 2.3, **how}
        return px.expectation(
            lambda path: path.integrals_final,
            Shots(decay=decay),
            key=KEY,
            n_paths=20_000,
            **own,
        )

    exact = px.estimate_gradient(mean, 0.5)
    other = px.estimate_gradient(lambda x: mean(x, gradient=px.Differences()), 0.5)
    error = np.hypot(exact.stderr, other.stderr)
    assert abs(exact.mean - other.mean) < STANDARD_ERRORS * error


def test_a_model_without_a_flow_needs_no_solver_for_them():
    model, count = Counter(lambda t, xc, xd: 3.0), lambda t, xc, xd: xd
    paths = px.ensemble(
        model, None, 0, key=KEY, n_paths=4000, t1=2.0, integrate=count, highest=count
    )
    assert not paths.n_steps.any()
    assert_mean(paths.integrals_final, 3 * 2**2 / 2)
    np.testing.assert_array_equal(paths.highest_final, paths.xd_final)


def test_they_go_on_and_reach_tables_and_files(tmp_path):
    own = {"integrate": lambda t, xc, xd: {"x": xc[0]}, "highest": level}
    px.simulate(Spring(), key=KEY, t1=2.0, ts=[1.0], **own).save(tmp_path / "leg.npz")
    first = px.Solution.load(tmp_path / "leg.npz")
    path = px.simulate(Spring(), key=KEY, t1=3.0, ts=[3.0], start=first, **own)
    data = path.to_xarray()
    np.testing.assert_allclose(data["integrals.x"], 1 - np.cos(3), 1e-3)
    np.testing.assert_allclose(data["highest_final"], 1, 1e-3)
    assert "integrals.x" in first.variables()
    with pytest.raises(ValueError, match="of the shape"):
        px.simulate(Spring(), key=KEY, t1=3.0, start=first, highest=lambda t, xc, xd: t)


def test_a_function_that_is_no_number_fails_by_name():
    with pytest.raises(px.SimulationError, match="`integrate`"):
        px.simulate(
            Spring(),
            key=KEY,
            t1=4.0,
            integrate=lambda t, xc, xd: jnp.where(t > 1, jnp.nan, 1),
        )


class Infusion(px.PDMP):
    duration: float

    def initial_state(self):
        return 0.0, None

    def flow(self, t, xc, xd):
        return (t < self.duration) - xc


@pytest.mark.long
def test_slopes_follow_a_moving_threshold_and_a_moving_peak():
    def measures(p):
        path = px.simulate(
            Infusion(p[0]),
            key=KEY,
            t1=5.0,
            integrate=lambda t, xc, xd: xc > p[1],
            highest=level,
            gradient=px.Pathwise(),
        )
        return jnp.array([path.integrals_final, path.highest_final])

    def exact(p):
        peak = 1 - jnp.exp(-p[0])
        return jnp.array([p[0] + jnp.log(peak / p[1]) + jnp.log(1 - p[1]), peak])

    p = jnp.array([1.0, 0.3])
    np.testing.assert_allclose(
        jax.jacfwd(measures)(p), jax.jacfwd(exact)(p), 2e-3, 1e-5
    )


@both_precisions
def test_a_start_at_rest_has_campbells_moments_and_counts_from_zero():
    paths = px.ensemble(
        Shots(),
        key=KEY,
        n_paths=8000,
        t0=-math.inf,
        t1=1.0,
        ts=[0.0, 1.0],
        integrate=level,
        save_jumps=True,
        max_jumps=16,
    )
    assert_mean(paths.xc, 4)
    assert_mean((paths.xc[:, 0] - 4) * (paths.xc[:, 1] - 4), 2 * np.exp(-0.5))
    assert_mean(paths.n_jumps, 2)
    assert_mean(paths.integrals_final, 4)
    np.testing.assert_array_equal(np.isfinite(paths.jumps.t).sum(1), paths.n_jumps)
    assert np.nanmin(paths.jumps.t) >= 0 and not paths.integrals[:, 0].any()


@pytest.mark.long
def test_the_slopes_of_a_steady_time_average():
    def mean(p):
        own = {"t0": -math.inf, "t1": 4.0, "integrate": level}

        def average(path):
            return path.integrals_final / 4

        return px.expectation(average, Shots(*p), key=KEY, n_paths=40_000, **own)

    found = px.estimate_gradient(mean, jnp.array([2.0, 0.5]))
    assert_estimate(found, np.array([2, -8]))


class Window(px.PDMP):
    """The TCP process: it grows, and halves at a rate in proportion to its size."""

    loss: float

    def flow(self, t, xc, xd):
        return jnp.ones_like(xc)

    def rates(self, t, xc, xd):
        return self.loss * xc

    def jump(self, t, xc, xd, channel, key):
        return xc / 2, xd


@pytest.mark.long
def test_a_sweep_and_single_paths_at_rest():
    own = {"t0": -math.inf, "t1": 1.0, "integrate": lambda t, xc, xd: xc**2}
    losses = jnp.array([0.01, 4.0]).repeat(2000)
    paths = px.ensemble(
        Window(px.PerPath(losses)), 1.0, None, key=KEY, n_paths=4000, **own
    )
    assert_mean((paths.integrals_final * losses).reshape(2, -1).T, 2)

    def one(key):
        return px.simulate(Window(1.0), 1.0, None, key=key, **own).integrals_final

    assert_mean(jax.jit(jax.vmap(one))(jax.random.split(KEY, 2000)), 2)


def test_steady_progress_passes_a_million_jumps_and_an_explosion_does_not():
    model = Counter(lambda t, xc, xd: 1000.0)
    path = px.simulate(model, None, 0, key=KEY, t1=3000.0)
    assert abs(path.n_jumps - 3e6) < STANDARD_ERRORS * 3e6**0.5
    limited = px.simulate(
        model, None, 0, key=KEY, t1=3000.0, max_jumps=10**6, throw=False
    )
    assert limited.status == px.Status.MAX_JUMPS
    with jax.enable_x64():
        model = Counter(lambda t, xc, xd: (1.0 + xd) ** 2)
        path = px.simulate(model, None, 0, key=KEY, t1=50.0, throw=False)
    assert path.status == px.Status.MAX_JUMPS and path.n_jumps <= 2 * 10**6


@pytest.mark.long
@both_precisions
def test_a_peak_on_a_kink_of_its_own_function_moves_with_both_sides():
    def peak(p):
        def lesser(t, xc, xd):
            return jnp.minimum(p[0] * xc, p[1] * (1 - xc))

        run = dict(key=KEY, t1=5.0, highest=lesser, gradient=px.Pathwise())
        return px.simulate(Infusion(9.0), **run).highest_final

    p = jnp.array([1.0, 3.0])
    wanted = jax.grad(lambda p: p.prod() / p.sum())(p)
    np.testing.assert_allclose(jax.grad(peak)(p), wanted, 2e-3)
