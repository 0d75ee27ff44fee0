"""Small probabilities against closed forms and matrix exponentials."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, STANDARD_ERRORS
from scipy import stats
from scipy.linalg import expm

import pdmpjax as px


def assert_near(found, exact, error=0.1):
    assert abs(found.mean - exact) < STANDARD_ERRORS * found.stderr, (found, exact)
    assert found.stderr < error * abs(exact), found


class Ramp(px.PDMP):
    a: float = 1.0

    def initial_state(self):
        return None, 0

    def rates(self, t, xc, xd):
        return 2 * self.a * t

    def jump(self, t, xc, xd, channel, key):
        return xc, xd + 1


def count(t, xc, xd):
    return xd


def test_a_tail_of_one_in_a_trillion():
    with jax.enable_x64(False):
        found = px.probability(Ramp(), key=KEY, score=count, level=25, t1=2.0)
        usual = px.probability(Ramp(), key=KEY, score=count, level=4, t1=2.0)
        assert px.probability(Ramp(), key=KEY, score=count, level=0, t1=2.0).mean == 1
    assert_near(found, stats.poisson.sf(24, 4))
    assert_near(usual, stats.poisson.sf(3, 4), 0.01)
    assert "other rates" in repr(found) and "as they are" in repr(usual)


@pytest.mark.long
def test_the_slope_under_jit_and_a_score_that_gives_no_lead():
    def chance(a):
        score = lambda t, xc, xd: xd >= 25  # noqa: E731
        return px.probability(Ramp(a), key=KEY, score=score, level=1, t1=2.0)

    with jax.enable_x64(False):
        slope = jax.jit(lambda a: px.estimate_gradient(chance, a))(1.0)
    assert_near(slope, 4 * stats.poisson.pmf(24, 4))


@pytest.mark.long
def test_a_queue_overflows_and_the_examples_are_its_paths():
    """The horizon is long, so no fixed rates suit it, and it is split."""

    def exact(arrival):
        rates = np.diag(np.full(20, arrival), 1) + np.diag([1.0] * 19 + [0.0], -1)
        return expm(60 * (rates - np.diag(rates.sum(1))))[0, -1]

    def chance(arrival, **more):
        queue = px.from_functions(
            rates=lambda t, xc, xd, r: jnp.array([r, xd > 0]),
            stoichiometry=[1, -1],
            params=arrival,
        )
        return px.probability(
            queue, None, 0, key=KEY, score=count, level=20, t1=60.0, **more
        )

    found = chance(0.3, n_examples=50, ts=np.linspace(0, 60, 601))
    assert_near(found, exact(0.3))
    assert_near(
        px.estimate_gradient(chance, 0.3), (exact(0.3001) - exact(0.2999)) / 2e-4
    )
    paths = found.paths
    assert np.all(paths.xd_final == 20) and len(np.unique(paths.t_final)) > 40
    np.testing.assert_array_equal(paths.n_saved, np.floor(10 * paths.t_final) + 1)
    steps = np.diff(paths.variables()["xd"])
    assert np.all(paths.xd[:, 0] == 0) and np.nanmax(np.abs(steps)) <= 4


class Leaky(px.PDMP):
    """It fills while a valve is open, and is emptied as soon as it reaches `brim`."""

    closing: float
    brim: float = 6.0

    def initial_state(self):
        return 0.0, 1

    def flow(self, t, xc, xd):
        return 1.0 * xd

    def rates(self, t, xc, xd):
        return self.closing * xd

    def jump(self, t, xc, xd, channel, key):
        return xc, 0

    def boundaries(self, t, xc, xd):
        return self.brim - xc

    def boundary_jump(self, t, xc, xd, index, key):
        return 0.0, 0

    def observables(self, t, xc, xd):
        return {"depth": xc}


@pytest.mark.long
def test_a_level_that_the_flow_touches_for_an_instant():
    def chance(closing, level=6.0, **more):
        return px.probability(
            Leaky(closing), key=KEY, score="depth", level=level, t1=9.0, **more
        )

    with jax.enable_x64(False):
        assert_near(chance(3.0), np.exp(-18))
        assert_near(px.estimate_gradient(chance, 3.0), -6 * np.exp(-18))
        with pytest.raises(
            px.SimulationError, match=r"did not reach 7 .* highest .* was 6"
        ):
            chance(3.0, 7.0)
        assert np.isnan(chance(3.0, 7.0, throw=False).mean)
        with pytest.raises(px.SimulationError, match=r"probability is about 1e-4[12]"):
            chance(16.0)


class Insurer(px.PDMP):
    claim: float

    def initial_state(self):
        return 20.0, None

    def flow(self, t, xc, xd):
        return 2.0

    def rates(self, t, xc, xd):
        return 1.0

    def jump(self, t, xc, xd, channel, key):
        return xc - self.claim * jax.random.exponential(key), xd


@pytest.mark.long
def test_a_parameter_that_moves_the_score_needs_differences():
    def exact(claim):
        return claim / 2 * np.exp(-20 * (1 / claim - 1 / 2))

    def chance(claim, **more):
        run = dict(score=lambda t, xc, xd: -xc, level=0, t1=70.0, n_paths=16_384)
        return px.probability(Insurer(claim), key=KEY, **run, **more)

    assert_near(chance(1.0), exact(1.0))
    with pytest.raises(px.SimulationError, match="Differences"):
        jax.grad(lambda claim: chance(claim).mean)(1.0)
    slope = px.estimate_gradient(lambda x: chance(x, gradient=px.Differences()), 1.0)
    wanted = (exact(1.001) - exact(0.999)) / 0.002
    assert abs(slope.mean - wanted) < STANDARD_ERRORS * slope.stderr + abs(slope.bias)


class Spares(px.PDMP):
    """Two units fail, and are repaired a fixed time later."""

    def initial_state(self):
        return None, 0

    def rates(self, t, xc, xd):
        return 1e-5 * (2 - xd)

    def jump(self, t, xc, xd, channel, key):
        return xc, xd + 1

    def delay(self, t, xc, xd, channel, key):
        return 1.0

    def complete(self, t, xc, xd, channel, key):
        return xc, xd - 1


@pytest.mark.long
def test_rare_failures_with_delays_from_an_earlier_run():
    run = dict(key=KEY, score=count, level=2, t1=4.0, max_pending=4)
    assert_near(px.probability(Spares(), **run), 2e-10 * 3.5)
    first = px.simulate(
        Spares(), None, 0, key=KEY, n_jumps=1, max_pending=4, resumable=True
    )
    run["t1"] = first.t_final + 3
    assert_near(px.probability(Spares(), start=first, **run), 1e-5)


@pytest.mark.long
def test_a_species_of_a_network():
    model = px.networks.Network([px.networks.Reaction("-> A", 3.0)], species={"A": 0})
    found = px.probability(model, key=KEY, score="A", level=20, t1=1.0)
    assert_near(found, stats.poisson.sf(19, 3))


@pytest.mark.long
def test_batches_jump_over_levels_and_may_come_late():
    """Batches of 1 and of 6 join a queue, until it holds 70. Faster rates look precise
    here, but miss the paths that rise late, and come out several errors too low."""
    rates = sum(np.diag(np.full(76 - k, 0.05), k) for k in (1, 6))[:71]
    rates = np.column_stack([rates[:, :70], rates[:, 70:].sum(1)])
    rates += np.diag(np.ones(70), -1)
    rates[-1] = 0
    exact = expm(100 * (rates - np.diag(rates.sum(1))))[0, -1]
    queue = px.from_functions(
        rates=lambda t, xc, xd: jnp.array([0.05, 0.05, xd > 0]),
        stoichiometry=[1, 6, -1],
    )
    for key in jax.random.split(KEY, 4):
        found = px.probability(queue, None, 0, key=key, score=count, level=70, t1=100.0)
        assert_near(found, exact, 0.01)


class TwoWays(px.PDMP):
    """Wear adds up by ones, and a rare shock ends it all at once."""

    shock: float = 1e-9

    def rates(self, t, xc, xd):
        return jnp.array([1.0, self.shock])

    def jump(self, t, xc, xd, channel, key):
        return xc, xd + jnp.array([1, 100])[channel]


@pytest.mark.long
def test_two_ways_to_the_event_are_both_counted():
    """The shock makes up from a tenth of the probability to nearly all of it."""
    run = dict(score=count, t1=1.0)
    for level, key in itertools.product(range(11, 15), jax.random.split(KEY, 3)):
        found = px.probability(TwoWays(), None, 0, key=key, level=level, **run)
        assert_near(found, stats.poisson.sf(level - 1, 1) + 1e-9)

    def chance(shock, **more):
        return px.probability(TwoWays(shock), None, 0, key=KEY, level=13, **run, **more)

    assert_near(px.estimate_gradient(chance, 1e-9), 1)
    worn = chance(1e-10, n_examples=1000).paths.xd_final < 100
    assert worn.mean() == pytest.approx(
        1 / (1 + 1e-10 / stats.poisson.sf(12, 1)), abs=0.2
    )


@pytest.mark.long
@pytest.mark.parametrize("n_paths", [3000, 10_000])
def test_every_path_of_a_start_has_the_same_weight(n_paths):
    counts = px.PerPath(np.where(np.arange(n_paths) < n_paths // 2, 0, 3))
    first = px.ensemble(Ramp(), None, counts, key=KEY, n_paths=n_paths, t1=0)
    found = px.probability(Ramp(), key=KEY, start=first, score=count, level=8, t1=2.0)
    assert_near(found, stats.poisson.sf([7, 4], 4).mean(), 0.02)


@pytest.mark.long
def test_weights_that_overflow_fail_by_name():
    """One huge claim is the way to the event, and no rate leads there."""

    class Claims(px.PDMP):
        def rates(self, t, xc, xd):
            return 1.0

        def jump(self, t, xc, xd, channel, key):
            return xc, xd + jax.random.pareto(key, 3.0)

    with jax.enable_x64(False), pytest.raises(px.SimulationError, match="huge size"):
        px.probability(Claims(), None, 0.0, key=KEY, score=count, level=200, t1=1.0)


@pytest.mark.long
def test_the_score_sees_the_initial_value_that_a_file_draws(tmp_path):
    pytest.importorskip("antimony")
    (tmp_path / "a.ant").write_text("J: -> X; 1; X = poisson(6)")
    model = px.read_sbml(tmp_path / "a.ant")
    fixed = int(model.initial_state()[1].counts[0])
    found = px.probability(model, key=KEY, score="X", level=fixed, t1=1.0)
    assert_near(found, stats.poisson.sf(fixed - 1, 7))


@pytest.mark.long
def test_a_drifting_score_may_start_above_a_level():
    class Drift(px.PDMP):
        def flow(self, t, xc, xd):
            return 1.0

    run = dict(key=KEY, score=lambda t, xc, xd: xc, level=4.0, t1=1.0)
    found = px.probability(Drift(), jax.random.normal, None, **run)
    assert "split" in repr(found)
    assert_near(found, stats.norm.sf(3))


@pytest.mark.long
def test_a_common_channel_behind_a_rare_one_keeps_its_rate():
    """Wear and a shock, beside a harmless fault that is rare and soon repaired."""

    def rates(t, xc, xd):
        return jnp.array([1.0, 1e-9, 1e-7 * (1 - xd[1]), xd[1]])

    steps = [[1, 0], [100, 0], [0, 1], [0, -1]]
    run = dict(key=KEY, score=lambda t, xc, xd: xd[0], level=15, t1=1.0)
    with jax.enable_x64(False):
        model = px.from_functions(rates=rates, stoichiometry=steps)
        found = px.probability(model, None, [0, 0], **run)
    assert_near(found, stats.poisson.sf(14, 1) + 1e-9)
    assert found.factors[3] < 10


@pytest.mark.long
def test_a_drifting_score_counts_from_after_a_scheduled_jump_at_the_start():
    class Reset(px.PDMP):
        def flow(self, t, xc, xd):
            return 1.0

        def scheduled_times(self):
            return jnp.zeros(1)

        def scheduled_jump(self, t, xc, xd, index, key):
            return jax.random.normal(key), xd

    run = dict(key=KEY, score=lambda t, xc, xd: xc, level=2.0, t1=1.0)
    assert_near(px.probability(Reset(), 9.0, None, **run), stats.norm.sf(1))


def test_mistakes_are_named():
    run = dict(key=KEY, score=count, level=3, t1=1.0)
    for model, wrong, words in (
        (Ramp(), dict(score=lambda xd: xd), r"function of \(t, xc, xd\)"),
        (Ramp(), dict(score=lambda t, xc, xd: jnp.ones(2)), "one number"),
        (Ramp(), dict(score="n"), "observables are"),
        (Ramp(), dict(level=np.inf), "must be finite"),
        (Ramp(), dict(ts=[0.5]), "`n_examples`"),
        (Ramp(px.PerPath(jnp.ones(8))), {}, "share one model"),
        (Ramp(), dict(method=px.Thinning()), "thinning does not compute"),
    ):
        with pytest.raises((TypeError, ValueError), match=words):
            px.probability(model, **run | wrong)
    with jax.enable_x64(False), pytest.raises(px.SimulationError, match="next whole"):
        px.probability(Ramp(), None, 2**24, **run | dict(level=2**24 + 9))


class Units(px.PDMP):
    """Each fails and is repaired on its own. With an age, they wear slightly."""

    count: int
    failure: float

    def flow(self, t, age, down):
        return 1.0

    def rates(self, t, age, down):
        wear = 1 if age is None else 1 + 1e-9 * age
        return jnp.array([self.failure * wear * (self.count - down), 1.0 * down])

    def jump(self, t, age, down, channel, key):
        return age, down + 1 - 2 * channel


@pytest.mark.long
@pytest.mark.parametrize("age", [None, 0.0])
def test_repairable_units_at_any_time_and_at_a_given_one(age):
    rates = np.diag(1e-4 * np.array([3, 2, 1]), 1) + np.diag([1.0, 2, 0], -1)
    exact = expm(100 * (rates - np.diag(rates.sum(1))))[0, -1]

    def at_the_end(t, xc, xd):
        return jnp.where(t >= 100, xd, 0)

    with jax.enable_x64(False):
        for key in jax.random.split(KEY, 3):
            run = dict(key=key, level=3, t1=100.0)
            ever = px.probability(Units(3, 1e-4), age, 0, score=count, **run)
            assert_near(ever, exact, 0.03)
            then = px.probability(Units(3, 1e-3), age, 0, score=at_the_end, **run)
            assert_near(then, (1e-3 / 1.001) ** 3, 0.03)


@pytest.mark.long
def test_a_rare_kind_of_start_is_found():
    def first(key):
        return jnp.array([0, jax.random.bernoulli(key, 3e-5)], int)

    claims = px.from_functions(
        rates=lambda t, xc, xd: jnp.where(xd[1] == 1, 30.0, 5.0), stoichiometry=[[1, 0]]
    )
    run = dict(key=KEY, score=lambda t, xc, xd: xd[0], level=25, t1=1.0)
    found = px.probability(claims, None, first, **run)
    assert_near(found, stats.poisson.sf(24, [30, 5]) @ [3e-5, 1])


@pytest.mark.long
def test_large_counts_beside_a_shock_are_both_counted():
    """The count has more values than a guide has cells."""
    model = px.from_functions(
        rates=lambda t, xc, xd: jnp.array([1000.0, 5e-10]), stoichiometry=[1, 5000]
    )
    for key in jax.random.split(KEY, 3):
        found = px.probability(model, None, 0, key=key, score=count, level=1200, t1=1.0)
        assert_near(found, stats.poisson.sf(1199, 1000) + 5e-10)


@pytest.mark.long
@pytest.mark.parametrize(("level", "t1"), [(16, 0.02), (20, 10.0)])
def test_from_rest_the_score_counts_from_zero_and_a_rare_start_counts(level, t1):
    class Servers(px.PDMP):
        def rates(self, t, xc, xd):
            return jnp.array([3.0, xd])

        def jump(self, t, xc, xd, channel, key):
            return xc, xd + 1 - 2 * channel

    n = np.arange(level)
    generator = np.diag(-3.0 - n) + 3 * np.eye(level, k=1) + np.diag(n[1:], -1)
    later = stats.poisson.pmf(n, 3) @ (1 - expm(generator * t1).sum(1))
    run = dict(key=KEY, score=count, level=level, t0=-np.inf, t1=t1)
    found = px.probability(Servers(), None, 0, **run)
    assert_near(found, stats.poisson.sf(level - 1, 3) + later)
