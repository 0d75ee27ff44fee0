"""What float32 and int32 can hold is kept, and what they cannot is named."""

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
    by_ensemble,
    every_loop_and_precision,
    long,
)

import pdmpjax as px
from pdmpjax._compilers.trace.overflow import overflows


class SlowDecay(px.PDMP):
    def flow(self, t, xc, xd):
        return -1e-4 * xc

    def exact_flow(self, t, xc, xd, dt):
        return xc * jnp.exp(-1e-4 * dt)

    def rates(self, t, xc, xd):
        return 1e4

    def jump(self, t, xc, xd, channel, key):
        return xc, xd


@every_loop_and_precision
def test_a_slow_flow_beside_fast_jumps(run):
    x = run(SlowDecay(), 1.0, None, n_paths=2, t1=50).xc_final
    np.testing.assert_allclose(1 - x, -np.expm1(-5e-3), rtol=1e-4)


@pytest.mark.parametrize("method", [px.Thinning(bound=1e4), px.EventLocation()])
def test_every_method_keeps_a_slow_flow(method):
    with jax.enable_x64(False):
        x = px.simulate(SlowDecay(), 1.0, None, key=KEY, t1=5, method=method).xc_final
    np.testing.assert_allclose(1 - x, -np.expm1(-5e-4), rtol=1e-3)


class Gains(px.PDMP):
    def flow(self, t, xc, xd):
        return 0 * xc

    def rates(self, t, xc, xd):
        return 100.0

    def jump(self, t, xc, xd, channel, key):
        return xc.at[channel].add(1), xd - 1


@every_loop_and_precision
def test_a_large_amount_gains_each_molecule(run):
    paths = run(Gains(), [2e7, 0.0], 2e8, n_paths=20, t1=10)
    np.testing.assert_allclose(paths.xc_final[:, 0] - 2e7, paths.n_jumps, atol=1)
    np.testing.assert_allclose(2e8 - paths.xd_final, paths.n_jumps, atol=8)


@pytest.mark.long
@every_loop_and_precision
def test_rare_channels_fire_at_their_rates(run):
    model = px.from_functions(
        rates=lambda t, xc, xd: jnp.array([1e4, 1e-3, 1e4, 1e-3]),
        stoichiometry=[[0, 0], [1, 0], [0, 0], [0, 1]],
    )
    counts = run(model, None, [0, 0], n_paths=3000, t1=25).xd_final.sum(0)
    assert np.all(np.abs(counts - 75) < STANDARD_ERRORS * np.sqrt(75))


class Epidemic(px.PDMP):
    def rates(self, t, xc, xd):
        return xd[0] * xd[1] * 1e-6

    def jump(self, t, xc, xd, channel, key):
        return xc, xd + jnp.array([-1, 1])


@every_loop_and_precision
def test_a_product_of_counts_is_right_or_named(run):
    def sample():
        return run(Epidemic(), None, [995_000, 1000], n_paths=100, n_jumps=4000)

    if jax.config.jax_enable_x64:
        k = np.arange(4000)
        assert_mean(sample().t_final, np.sum(1e6 / (995_000 - k) / (1000 + k)))
    else:
        with pytest.raises(Exception, match=r"overflowed.*float"):
            sample()


def test_a_count_that_outgrows_its_dtype_is_named():
    model = Counter(lambda t, xc, xd: 1.0)
    paths = by_ensemble(model, None, np.int8(120), n_paths=2, n_jumps=20, throw=False)
    assert np.all(paths.status == px.Status.INTEGER_OVERFLOW)
    assert np.all(paths.n_jumps == 7)


def test_an_overflow_counts_only_if_its_value_is_used():
    def in_branch(n):
        return jax.lax.cond(n > 0, lambda: n * n, lambda: n)

    def into_loop(n):
        return jax.lax.fori_loop(0, 2, lambda _, x: x // 2, n * n)

    def out_of_loop(n):
        return jax.lax.while_loop(lambda x: x == n, lambda x: x * x, n)

    with jax.enable_x64(False):
        for fn, fits, wraps in (
            (lambda n: 2**n, 30, 31),
            (lambda n: 1.0 * 10**n, 9, 10),
            (lambda n: n**n, 9, 33),
            (lambda n: jnp.where(n < 70_000, n * n, 0), 70_000, 60_000),
            (lambda n: jnp.where(n * n > 0, 1, 0), 40_000, 60_000),
            (in_branch, 40_000, 60_000),
            (into_loop, 40_000, 60_000),
            (out_of_loop, 40_000, 60_000),
        ):
            check = jax.jit(lambda n, fn=fn: overflows(fn, n))
            assert not check(fits)
            assert check(wraps)


@both_precisions
def test_every_way_out_of_an_integer_is_noticed():
    for fn, fits, leaves in (
        (lambda n: n - np.uint32(3), np.uint32(3), np.uint32(2)),
        (lambda n: n + np.uint8(6), np.uint8(249), np.uint8(250)),
        (lambda n: n << 1, np.int32(2**30 - 1), np.int32(2**30)),
        (lambda n: jnp.int32(1) << n, np.int32(30), np.int32(40)),
        (lambda n: n.astype(jnp.uint32), np.int32(0), np.int32(-1)),
        (lambda n: n.astype(jnp.int16), np.int32(2**15 - 1), np.int32(2**15)),
        (lambda x: x.astype(jnp.int32), 2e9, 3e9),
        (lambda x: jnp.round(x).astype(jnp.uint8), -0.4, -0.6),
        (lambda x: jax.random.poisson(KEY, x, dtype=jnp.int32), 2e9, 3e9),
    ):
        check = jax.jit(lambda n, fn=fn: overflows(fn, n))
        assert not check(fits)
        assert check(leaves)


@every_loop_and_precision
def test_an_unsigned_count_below_zero_is_named(run):
    class Loses(Counter):
        def jump(self, t, xc, xd, channel, key):
            return xc, xd - 1

    by_table = px.from_functions(rates=lambda t, xc, xd: 1.0, stoichiometry=[-1])
    for model in (Loses(lambda t, xc, xd: 1.0), by_table):
        paths = run(model, None, np.uint32(3), n_paths=2, n_jumps=9, throw=False)
        assert np.all(paths.status == px.Status.INTEGER_OVERFLOW)
        assert np.all(paths.n_jumps == 3)


def test_an_integer_that_would_be_narrowed_is_refused():
    model, large = Counter(lambda t, xc, xd: 1.0), np.int64(5_000_000_000)
    first = px.simulate(model, None, large, key=KEY, n_jumps=2)
    assert first.xd_final == large + 2
    with jax.enable_x64(False):
        for xd0 in (large, [large], np.array([1, large])):
            with pytest.raises(ValueError, match="5000000000, which does not fit"):
                px.simulate(model, None, xd0, key=KEY, n_jumps=2)
        loaded = jax.tree.map(
            lambda x: np.asarray(x) if getattr(x, "dtype", 0) == np.int64 else x, first
        )
        with pytest.raises(ValueError, match="5000000002, which does not fit"):
            px.simulate(model, key=KEY, start=loaded, n_jumps=2)


@pytest.mark.long
def test_a_rate_may_be_a_whole_power_of_a_count():
    model = Counter(lambda t, xc, xd: 2**xd)
    with jax.enable_x64(False):
        assert_mean(by_ensemble(model, None, 0, n_paths=4000, n_jumps=3).t_final, 1.75)


def test_random_generators_may_wrap_around():
    def reset(xc, key):
        return xc + jax.random.randint(key, (), -(2**31), 2**31 - 1) * 1e-9

    with jax.enable_x64(False):
        model = Counter(lambda t, xc, xd: 1.0, lambda t, xc, xd: 0.0, reset)
        assert_mean(by_ensemble(model, 0.0, 0, n_paths=1000, t1=5).xc_final, 0)


@pytest.mark.parametrize("in_flow", [False, long(True)])
def test_a_pulse_too_brief_for_its_time_is_named(in_flow):
    class Pulse(px.PDMP):
        width: float

        def height(self, t):
            return jnp.where((t > 5000) & (t < 5000 + self.width), 2 / self.width, 0)

        def flow(self, t, xc, xd):
            return in_flow * self.height(t)

        def rates(self, t, xc, xd):
            return (not in_flow) * self.height(t)

        def jump(self, t, xc, xd, channel, key):
            return xc + 1, xd

    with jax.enable_x64(False):
        x = by_ensemble(Pulse(1.0), 0.0, None, n_paths=1000, t1=1e4).xc_final
        assert abs(x.mean() - 2) < STANDARD_ERRORS * x.std() / 1000**0.5 + 2e-3
        with pytest.raises(px.SimulationError, match=r"edges of a pulse.*float64"):
            by_ensemble(Pulse(2.0**-9), 0.0, None, n_paths=1000, t1=1e4)


class Dosed(px.PDMP):
    interval: float

    def flow(self, t, xc, xd):
        return 0 * xc

    def scheduled_times(self):
        return self.interval * jnp.arange(200)

    def scheduled_jump(self, t, xc, xd, index, key):
        return xc + 1, xd


@pytest.mark.long
@every_loop_and_precision
@pytest.mark.parametrize("n_saves", [30, 150])
def test_a_dose_that_rounding_puts_after_a_save_comes_before_it(run, n_saves):
    ts = np.arange(n_saves) / 10
    paths = run(Dosed(0.1), 0.0, None, n_paths=2, t1=ts[-1], ts=ts)
    np.testing.assert_array_equal(paths.xc[0], 1 + np.arange(n_saves))


@pytest.mark.long
@both_precisions
def test_a_dose_that_rounding_puts_after_a_seam_is_given_once():
    same = dict(key=KEY, resumable=True)
    path = px.simulate(Dosed(0.1), 0.0, None, t1=0.0, **same)
    for i in range(1, 30):
        path = px.simulate(Dosed(0.1), start=path, t1=i / 10, **same)
        assert path.xc_final == i + 1


@pytest.mark.long
@both_precisions
def test_a_dose_that_rounding_puts_before_the_start_is_given():
    class Dosed(px.PDMP):
        def scheduled_times(self):
            return jnp.array([0.3])

        def scheduled_jump(self, t, xc, xd, index, key):
            return xc, xd + 1

    t0 = jnp.nextafter(jnp.array(0.3), 1)
    assert px.simulate(Dosed(), None, 0, key=KEY, t0=t0, t1=1.0).xd_final == 1
    first = px.simulate(Dosed(), None, 0, key=KEY, t1=t0, resumable=True)
    assert px.simulate(Dosed(), key=KEY, start=first, t1=1.0).xd_final == 1
