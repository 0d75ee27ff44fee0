"""Switches and times that move with a parameter: exact, or refused and differenced."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, STANDARD_ERRORS, long
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from jax import lax

import pdmpjax as px


class Model(px.PDMP):
    """A parameter p, an amount x and a count n. Its methods are given as functions."""

    p: jax.Array
    methods: tuple = eqx.field(static=True)

    def __getattr__(self, name):
        if name == "methods" or name not in dict(self.methods):
            raise AttributeError(name)
        return lambda *args: dict(self.methods)[name](self.p.mean(), *args)

    def flow(self, t, xc, xd):
        return dict(self.methods).get("flow", lambda *_: 0.0)(self.p.mean(), t, xc, xd)

    def rates(self, t, xc, xd):
        return dict(self.methods).get("rates", lambda *_: 0.0)(self.p.mean(), t, xc, xd)

    def jump(self, t, xc, xd, channel, key):
        own = dict(self.methods).get("jump", lambda p, t, x, n, *_: (x, n + 1))
        return own(self.p.mean(), t, xc, xd, channel, key)


def amount(path):
    return path.xc_final


def count(path):
    return path.xd_final


class Case(NamedTuple):
    methods: dict
    fn: object
    slope: float
    p: float = 1.0
    t1: float = 2.0
    ts: tuple | None = None

    def model(self, p):
        return Model(jnp.atleast_1d(p), tuple(self.methods.items()))

    def estimate(self, p, n_paths=20_000, **options):
        options |= dict(key=KEY, n_paths=n_paths, t1=self.t1, ts=self.ts)
        return px.expectation(self.fn, self.model(p), 0.0, 0, **options)


def speed(p, t, x, n):
    return p


def decay(p, t, x, n):
    return -x


def steady(rate):
    return lambda *_: jnp.array(rate)


def coin(p, t, x, n, channel, key):
    u = jax.random.uniform(key)
    return lax.switch(channel, [lambda: x + (u < p), lambda: x]), n


def burst(p, t, x, n, channel, key):
    size = jax.random.exponential(key)
    return lax.switch(channel, [lambda: x + p * size, lambda: x]), n


def capped_burst(p, t, x, n, channel, key):
    size = jax.random.exponential(key)
    return x + jnp.where(size > p, p, size), n


def geometric_burst(p, t, x, n, channel, key):
    return x + jax.random.geometric(key, 1 / (1 + p)) - 1, n


def onset(p, t, x, n):
    return jnp.where(t < p, 0.5, 2)


DOSE = {
    "flow": decay,
    "rates": lambda p, t, x, n: 0.1 + x,
    "scheduled_times": lambda p: [p],
    "scheduled_jump": lambda p, t, x, n, *_: (x + 2, n),
}
EXACT = {
    "onset of a rate": Case({"rates": onset}, count, -1.5),
    "end of an infusion": Case(
        {"flow": lambda p, t, x, n: 3 * (t < p) - x}, amount, 3 / np.e
    ),
    "flow at a level": Case(
        {"flow": lambda p, t, x, n: p * (1.5 + 0.5 * jnp.sign(x - 1))}, amount, 4
    ),
    "dose": Case(DOSE, count, -2 / np.e),
    "smooth draw in a branch": Case(
        {"rates": steady([2, 1]), "jump": burst}, amount, 2, 0.3, 1
    ),
    "kink in a jump": Case(
        {"rates": steady(2), "jump": capped_burst}, amount, 4 / np.e
    ),
    "kink in a rate": Case(
        {"flow": speed, "rates": lambda p, t, x, n: jnp.where(x > 1, x - 1, 0)},
        count,
        1.5,
    ),
    "kink in time": Case(
        {"rates": lambda p, t, x, n: jnp.maximum(t - p, 0)}, count, -1
    ),
    "a switch that stands still": Case(
        {"flow": steady(1.0), "rates": lambda p, t, x, n: jnp.where(x < 1, p, 2)},
        count,
        1,
    ),
    "onset among saves": Case(
        {"rates": onset}, lambda path: path.xd.sum(), -3, ts=(0.5, 1.25, 2.0)
    ),
    "onset in one state": Case(
        {"rates": lambda p, t, x, n: (n == 0) * onset(p, t, x, n)},
        count,
        -1.5 * np.exp(-2.5),
    ),
    "duty of a cycle": Case(
        {"rates": lambda p, t, x, n: jnp.where(t % 1 < p, 3, 1)}, count, 6, 0.3, 3
    ),
    "level of a wave": Case(
        {"rates": lambda p, t, x, n: 1 + (jnp.sin(t) > p)},
        count,
        -2 / 0.75**0.5,
        0.5,
        4,
    ),
    "a table that slides": Case(
        {
            "rates": lambda p, t, x, n: jnp.interp(
                t - p, jnp.linspace(-2, 2, 9), jnp.linspace(0, 4, 9)
            )
        },
        count,
        -2,
    ),
    "one switch written twice": Case(
        {"flow": lambda p, t, x, n: 1 + (x > p) + 2.0 * (3 * x - 3 * p > 0)}, amount, -3
    ),
    "stairs in the flow": Case(
        {"flow": lambda p, t, x, n: p * (1 + jnp.floor(x))}, amount, 8
    ),
}
REFUSED = {
    "rate at a level": Case(
        {"flow": speed, "rates": lambda p, t, x, n: jnp.where(x < 1, 0.5, 2)},
        count,
        1.5,
    ),
    "the same by cond": Case(
        {
            "flow": speed,
            "rates": lambda p, t, x, n: lax.cond(x < 1, lambda: 0.5, lambda: 2.0),
        },
        count,
        1.5,
    ),
    "the same by search": Case(
        {
            "flow": speed,
            "rates": lambda p, t, x, n: jnp.array([0.5, 2])[
                jnp.searchsorted(jnp.ones(1), x)
            ],
        },
        count,
        1.5,
    ),
    "stairs in a rate": Case(
        {"flow": speed, "rates": lambda p, t, x, n: 1 + jnp.floor(x)},
        count,
        3 / 1.44,
        1.2,
    ),
    "coin in a branch": Case(
        {"rates": steady([2, 1]), "jump": coin}, amount, 2, 0.3, 1
    ),
    "delay": Case(
        {
            "rates": steady(3),
            "jump": lambda p, t, x, n, *_: (x, n),
            "delay": lambda p, *_: p,
            "complete": lambda p, t, x, n, *_: (x, n + 1),
        },
        count,
        -3,
        0.5,
    ),
    "first passage": Case(
        {
            "flow": lambda p, t, x, n: p * n,
            "rates": lambda p, t, x, n: 2 * (1 - n),
            "boundaries": lambda p, t, x, n: 1 - x,
        },
        lambda path: path.t_final,
        -1,
        t1=100,
    ),
    "geometric bursts": Case(
        {"flow": decay, "rates": steady(2), "jump": geometric_burst},
        amount,
        2 * (1 - np.exp(-2)),
    ),
    "a jump lands beside a watershed": Case(
        {
            "flow": lambda p, t, x, n: jnp.where(x > p, 1.0, 0),
            "rates": lambda p, t, x, n: 50.0 * (n == 0),
            "jump": lambda p, t, x, n, _, key: (2 * jax.random.uniform(key), n + 1),
        },
        amount,
        -(2 - 1 / 50) / 2,
    ),
    "a wall appears": Case(
        {"boundaries": lambda p, t, x, n: jnp.where(t < p, 1.0, -1)},
        lambda path: path.t_final,
        1,
    ),
    "a dose on a save": Case(DOSE, lambda path: path.xd[1], -2 / np.e, ts=(1.0, 2.0)),
    "a rate of zero": Case({"rates": lambda p, t, x, n: p}, count, 2, 0.0),
}
QUICK = ("onset of a rate", "flow at a level", "rate at a level", "coin in a branch")


def cases(named):
    return pytest.mark.parametrize(
        "case",
        [(pytest.param if k in QUICK else long)(x, id=k) for k, x in named.items()],
    )


def assert_slope(gradient, slope, bias=1e-3):
    assert abs(gradient.mean - slope) <= STANDARD_ERRORS * gradient.stderr + bias * abs(
        slope
    )
    assert gradient.stderr < 0.1 * abs(slope)


@cases(EXACT)
@pytest.mark.long
def test_exact_by_default(case):
    with jax.enable_x64(False):
        gradient = px.estimate_gradient(case.estimate, case.p)
    assert_slope(gradient, case.slope)
    assert gradient.bias == 0


@pytest.mark.long
@pytest.mark.parametrize("name", ["onset of a rate", "flow at a level", "dose"])
def test_exact_in_the_replay_and_in_float64(name):
    case = EXACT[name]
    gradient = jax.grad(lambda p: case.estimate(p, 10_000).mean)(jnp.ones(9))
    forward = px.estimate_gradient(lambda p: case.estimate(p, 10_000), 1.0)
    assert_slope(forward, case.slope, 1e-5)
    assert gradient.sum() == pytest.approx(float(forward.mean), rel=1e-3)


@pytest.mark.long
def test_exact_under_thinning():
    case, method = EXACT["dose"], px.Thinning(bound=2.2)
    assert_slope(
        px.estimate_gradient(lambda p: case.estimate(p, method=method), 1.0), case.slope
    )


@cases(REFUSED)
@pytest.mark.long
def test_a_refusal_names_differences(case):
    with (
        jax.enable_x64(False),
        pytest.raises(px.SimulationError, match=r"px\.Differences"),
    ):
        jax.grad(lambda p: case.estimate(p, 200).mean)(case.p)


@cases(dict(list(EXACT.items())[:4]) | REFUSED)
@pytest.mark.long
def test_differences_work_on_every_model(case):
    with jax.enable_x64(False):
        gradient = px.estimate_gradient(
            lambda p: case.estimate(p, gradient=px.Differences()), case.p
        )
    assert_slope(gradient, case.slope, 0.005)


@pytest.mark.long
def test_a_gene_that_represses_itself_at_a_level():
    methods = {
        "flow": lambda p, t, x, n: p * n - x,
        "rates": lambda p, t, x, n: jnp.where(n, 1, jnp.where(x < 2, 3, 0.2)),
        "jump": lambda p, t, x, n, *_: (x, 1 - n),
    }
    case = Case(methods, amount, 0.38, 5.0, 5.0)
    with pytest.raises(px.SimulationError, match="level of the state"):
        px.estimate_gradient(case.estimate, 5.0)
    options = dict(n_paths=100_000, gradient=px.Differences())
    assert_slope(
        px.estimate_gradient(lambda p: case.estimate(p, **options), 5.0), 0.38, 0.03
    )


@pytest.mark.long
def test_differences_know_their_bias_and_work_under_jit():
    case = Case({"flow": lambda p, t, x, n: p**3}, amount, 6)

    def estimate(p, scale=1.0):
        own = case._replace(fn=lambda path: scale * path.xc_final)
        return own.estimate(p, 64, gradient=px.Differences(step=0.1))

    gradient = px.estimate_gradient(estimate, 1.0)
    np.testing.assert_allclose([gradient.mean, gradient.bias], [6.02, 0.02], rtol=1e-6)
    both = jax.jit(jax.grad(lambda *p: estimate(*p).mean, (0, 1)))(1.0, 1.0)
    np.testing.assert_allclose(both, [6.02, 2], rtol=1e-6)
    with pytest.raises(ValueError, match="`step` is relative"):
        px.Differences(step=1.5)
    with pytest.raises(TypeError, match="`gradient` must be"):
        case.estimate(1.0, gradient=px.Pathwise())


@pytest.mark.long
def test_a_threshold_of_fn_itself_is_refused_and_differenced():
    def above(level, **options):
        case = Case(
            {"flow": lambda p, t, x, n: n == 0, "rates": steady(1)}, None, 0, t1=9
        )
        own = case._replace(fn=lambda path: path.xc_final > level)
        return own.estimate(1.0, **options)

    with pytest.raises(px.SimulationError, match=r"Smooth the step.*px\.Differences"):
        px.estimate_gradient(above, 1.0)
    gradient = px.estimate_gradient(lambda x: above(x, gradient=px.Differences()), 1.0)
    assert_slope(gradient, -1 / np.e)


@pytest.mark.long
def test_a_smooth_function_that_underflows_is_not_refused():
    counts = jnp.array([1, 100, 400, 900])

    def likelihood(path):
        return jax.scipy.stats.poisson.pmf(counts, 50 * path.xc_final).sum()

    case = Case({"flow": speed}, likelihood, 0)
    with jax.enable_x64(False):
        gradient = jax.grad(lambda p: case.estimate(p, 8).mean)(0.9)
        exact = jax.grad(lambda p: jax.scipy.stats.poisson.pmf(counts, 100 * p).sum())(
            0.9
        )
    np.testing.assert_allclose(gradient, exact, rtol=1e-2)


@pytest.mark.parametrize("size", [1, long(9)], ids=["jacobian", "replay"])
@pytest.mark.long
def test_a_path_at_fixed_draws_follows_steps_of_its_flow_and_rates(size):
    methods = {
        "flow": lambda p, t, x, n: p * jnp.where(x < 1, 1, 2),
        "rates": lambda p, t, x, n: jnp.where(x < 1, 0.5, 2),
    }

    def outcome(p):
        options = dict(
            t1=2, ts=[1.0], exponentials=[0.25, 1, 9], gradient=px.Pathwise()
        )
        options |= dict(key=KEY, save_jumps=True, max_jumps=2)
        path = px.simulate(Case(methods, None, 0).model(p), 0.0, 0, **options)
        return jnp.array([path.xc_final, path.jumps.t[1]])

    # The second jump comes at 1 / p + (1.25 - 0.5 / p) / 2.
    np.testing.assert_allclose(
        jax.jacrev(outcome)(jnp.ones(size)).sum(1), [4, -0.75], rtol=1e-5
    )


@pytest.mark.long
def test_a_likelihood_follows_a_moving_step():
    def value(p):
        model = Case(
            {"flow": speed, "rates": lambda p, t, x, n: onset(1, x, x, n) + (t > p)},
            None,
            0,
        ).model(p)
        return px.log_likelihood(model, 0.0, 0, jumps=[0.3, 1.7], t1=2)

    assert jax.grad(value)(1.25) == pytest.approx(1 - 1.5 / 1.25**2, rel=1e-5)


class Switching(px.PDMP):
    """An onset, a window, a level and a dose, all moved by `p`."""

    p: jax.Array

    def flow(self, t, xc, xd):
        return (1 + (t > self.p[0]) + 2 * (xc > self.p[1])) * (1 + xd % 2 / 2)

    def rates(self, t, xc, xd):
        return 0.3 + 0.2 * xc + jnp.where((t > self.p[2]) & (t < self.p[2] + 0.4), 2, 0)

    def jump(self, t, xc, xd, channel, key):
        return 0.7 * xc, xd + 1

    def scheduled_times(self):
        return [self.p[3]]

    def scheduled_jump(self, t, xc, xd, index, key):
        return xc + 1, xd


def score_of(path):
    return path.xc_final + path.xd_final


@pytest.mark.long
@settings(
    max_examples=4,
    deadline=None,
    derandomize=True,
    database=None,
    phases=[Phase.generate],
)
@given(st.permutations([0.31, 0.93, 1.52]), st.sampled_from([0.4, 0.8, 1.7]))
def test_default_gradients_of_random_models_agree_with_differences(times, level):
    def gradient(**options):
        options |= dict(key=KEY, n_paths=30_000, t1=2.2)
        return px.estimate_gradient(
            lambda p: px.expectation(score_of, Switching(p), 0.0, 0, **options),
            jnp.array([times[0], level, *times[1:]]),
        )

    exact, near = gradient(), gradient(gradient=px.Differences())
    error = STANDARD_ERRORS * np.hypot(exact.stderr, near.stderr)
    assert np.all(np.abs(exact.mean - near.mean + near.bias) < error), (exact, near)
    assert np.all(error < 0.6)
