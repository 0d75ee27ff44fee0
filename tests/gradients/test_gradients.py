"""Gradients of expectations, and derivatives of paths at fixed draws."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, STANDARD_ERRORS, Counter, assert_mean
from jax.scipy.linalg import expm

import pdmpjax as px
from pdmpjax._engine.gradients.moving.breaks import breaks, line_of


def assert_estimates(estimate, exact):
    mean, stderr = (
        np.hstack(jax.tree.leaves(x)) for x in (estimate.mean, estimate.stderr)
    )
    assert np.all(np.abs(mean - exact) <= STANDARD_ERRORS * stderr + 1e-4), (
        mean,
        stderr,
    )
    assert np.all(stderr < 0.05 * np.abs(exact).max())


def gene_means(p):
    """E m and E x at t = 3, from the closed equations of the first moments."""
    a, b, k, g, x0 = p[:5]
    drift = jnp.array([[-a - b, 0, a], [k, -g, 0], [0, 0, 0]])
    return (expm(3 * drift) @ jnp.array([0, x0, 1]))[:2]


def gene_estimate(p, fn, method=None, n_paths=20_000):
    model = px.catalog.TwoStateGene(*p[:4])
    return px.expectation(
        fn, model, p[4], 0, key=KEY, n_paths=n_paths, t1=3.0, method=method
    )


def final_x(path):
    return path.xc_final


def is_on(path):
    return path.xd_final == 1


def is_off(xd):
    return xd == 0


GENE = np.array([1.0, 2.0, 10.0, 1.0, 0.0])


def test_the_exact_gradients_are_those_on_record():
    on_record = [
        [0.222318, -0.110974, 0, 0],
        [2.097172, -0.987432, 0.308460, -2.461957],
    ]
    np.testing.assert_allclose(
        jax.jacobian(gene_means)(GENE)[:, :4], on_record, atol=1e-6
    )


@pytest.mark.parametrize(
    "method",
    [px.CHV(), px.Thinning(), px.Mixed(is_off), px.EventLocation()],
    ids=["chv", "thinning", "mixed", "events"],
)
@pytest.mark.long
def test_gene_gradients_are_unbiased_for_every_method(method):
    for fn, exact in zip((is_on, final_x), jax.jacobian(gene_means)(GENE), strict=True):
        gradient = px.estimate_gradient(
            lambda p, f=fn: gene_estimate(p, f, method), GENE
        )
        assert_estimates(gradient, exact)
    # x0 = 0 is at rest, where only the tangent can keep the steps short.
    assert gradient.mean[4] == pytest.approx(np.exp(-3), rel=1e-3)


@pytest.mark.parametrize("padding", [0, 6], ids=["jacobian", "replay"])
@pytest.mark.long
def test_forward_and_reverse_mode_agree_under_jit(padding):
    class Padded(px.catalog.TwoStateGene):
        unused: jax.Array = None

    def mean(model, x0):
        options = dict(key=KEY, n_paths=20_000, t1=3.0, ts=[1.0, 3.0])
        return px.expectation(lambda path: path.xc[1], model, x0, 0, **options).mean

    def at(p):
        return mean(Padded(*p[:4], p[5:]), p[4])

    p = jnp.append(GENE, jnp.ones(padding))
    direction = jnp.linspace(1, 2, len(p))
    value, gradient = jax.jit(jax.value_and_grad(at))(p)
    same_value, slope = jax.jvp(at, (p,), (direction,))
    np.testing.assert_allclose([value, same_value], at(p), rtol=1e-5)
    np.testing.assert_allclose(slope, gradient @ direction, rtol=1e-6)
    # The standard errors are at most 0.03, as in the test above.
    exact = jax.jacobian(gene_means)(GENE)[1]
    np.testing.assert_allclose(gradient[:5], exact, atol=STANDARD_ERRORS * 0.03)


@pytest.mark.long
def test_rates_that_close_over_the_parameter():
    def count(a):
        model = Counter(lambda t, xc, xd: a)
        return px.expectation(
            lambda x: x.n_jumps, model, None, 0, key=KEY, n_paths=20_000, t1=2
        )

    gradient = px.estimate_gradient(count, 1.5)
    assert_estimates(gradient, 2)
    # The score gives (N - at)^2 / a on each path, of variance (at + 2 (at)^2) / a^2.
    assert gradient.stderr == pytest.approx(np.sqrt(21 / 2.25 / 20_000), rel=0.35)
    slope = jax.jvp(lambda a: count(a).mean, (1.5,), (1.0,))[1]
    np.testing.assert_allclose(slope, gradient.mean, rtol=1e-9)


class Race(px.PDMP):
    a: jax.Array

    def rates(self, t, xc, xd):
        return [self.a, 1.0]

    def jump(self, t, xc, xd, channel, key):
        return xc, channel


@pytest.mark.long
def test_the_probability_of_a_channel():
    def first(model):
        return px.expectation(
            lambda x: x.xd_final == 0,
            model,
            None,
            -1,
            key=KEY,
            n_paths=20_000,
            n_jumps=1,
        )

    gradient = px.estimate_gradient(first, Race(2.0))
    assert_estimates(gradient, 1 / 9)
    model = Race(jnp.array(2.0))
    reverse = eqx.filter_jit(eqx.filter_grad(lambda m: first(m).mean))(model)
    forward = jax.jacfwd(lambda m: first(m).mean)(model)
    np.testing.assert_allclose([reverse.a, forward.a], gradient.mean.a, rtol=1e-9)


class Fading(px.PDMP):
    """At most `limit` jumps, at a rate that is undefined after t = 1."""

    a: jax.Array
    limit: int = 1000

    def rates(self, t, xc, xd):
        return self.a.mean() * jnp.sqrt(1 - t) * (xd < self.limit)

    def jump(self, t, xc, xd, channel, key):
        return xc, xd + 1


@pytest.mark.parametrize(
    ("size", "n_paths"), [(1, 10_000), (10, 2000)], ids=["jacobian", "replay"]
)
@pytest.mark.long
def test_paths_that_end_at_different_times_or_are_absorbed(size, n_paths):
    def mean(a, t1, limit):
        model = Fading(a, limit)
        return px.expectation(
            lambda x: x.n_jumps, model, None, 0, key=KEY, n_paths=n_paths, t1=t1
        ).mean

    a, ends, limits = (
        jnp.full(size, 2.0),
        jnp.array([0.1, 0.9, 1.0]),
        jnp.array([99, 99, 1]),
    )
    together = jax.vmap(jax.grad(mean), (None, 0, 0))(a, ends, limits)

    @jax.jit
    def slope(t1, limit):
        return jax.jvp(lambda a: mean(a, t1, limit), (a,), (jnp.ones(size),))[1]

    alone = list(map(slope, ends, limits))
    np.testing.assert_allclose(together.sum(1), alone, rtol=1e-6)
    area = 2 / 3 * (1 - (1 - ends) ** 1.5)
    exact = jnp.where(limits == 1, area * jnp.exp(-2 * area), area)
    stderr = jnp.sqrt((2 * area + 8 * area**2) / 4 / n_paths)  # as for a constant rate
    assert np.all(np.abs(together.sum(1) - exact) < STANDARD_ERRORS * stderr)


class Bursts(px.PDMP):
    """Delayed bursts whose size and rate come from a network, and a dose."""

    net: eqx.nn.MLP
    dose: jax.Array

    def values(self):
        return jnp.exp(self.net(jnp.ones(1)))

    def flow(self, t, xc, xd):
        return -self.values()[0] * xc

    def rates(self, t, xc, xd):
        return self.values()[1]

    def jump(self, t, xc, xd, channel, key):
        return xc, xd

    def delay(self, t, xc, xd, channel, key):
        return 0.5

    def complete(self, t, xc, xd, channel, key):
        return xc + self.values()[2] * jax.random.exponential(key), xd

    def scheduled_times(self):
        return [1.0]

    def scheduled_jump(self, t, xc, xd, index, key):
        return xc + self.dose, xd


@pytest.mark.long
def test_a_neural_network_with_random_delayed_and_scheduled_jumps():
    def exact(model):
        decay, rate, size = model.values()
        return rate * size / decay * (1 - jnp.exp(-1.5 * decay)) + model.dose * jnp.exp(
            -decay
        )

    def estimate(model):
        return px.expectation(
            final_x, model, 0.0, None, key=KEY, n_paths=10_000, t1=2.0, max_pending=16
        )

    model = Bursts(eqx.nn.MLP(1, 3, 4, 1, jnp.tanh, key=KEY), jnp.array(2.0))
    truth = jax.flatten_util.ravel_pytree(eqx.filter_grad(exact)(model))[0]
    gradient = px.estimate_gradient(estimate, model)
    flat = jax.tree.map(jnp.ravel, (gradient.mean, gradient.stderr))
    assert_estimates(px.Estimate(*flat, gradient.status), truth)


class Ramp(px.PDMP):
    a: jax.Array

    def flow(self, t, xc, xd):
        return self.a.mean()

    def rates(self, t, xc, xd):
        return xc

    def jump(self, t, xc, xd, channel, key):
        return xc, xd


@pytest.mark.parametrize(
    ("size", "method"),
    [(1, px.CHV()), (10, px.EventLocation()), (1, px.CHV(solver=diffrax.Kvaerno5()))],
    ids=["jacobian", "replay", "implicit"],
)
@pytest.mark.long
def test_jump_times_at_fixed_draws(size, method):
    def times(a, key):
        options = dict(
            n_jumps=2, save_jumps=True, gradient=px.Pathwise(), method=method
        )
        return px.simulate(Ramp(a), 0.0, None, key=key, **options).jumps.t

    a, keys = jnp.full(size, 3.0), jax.random.split(KEY, 5)
    t, slope = jax.vmap(lambda k: jax.jvp(lambda a: times(a, k), (a,), (a / 3,)))(keys)
    np.testing.assert_allclose(slope, -t / 6, rtol=1e-4)
    gradient = jax.vmap(jax.grad(lambda a, k: times(a, k)[0]), (None, 0))(a, keys)
    np.testing.assert_allclose(gradient.sum(1), -t[:, 0] / 6, rtol=1e-4)


class Wall(px.PDMP):
    """x rises at unit speed until it meets the wall, while jumps are counted."""

    wall: jax.Array
    rate: jax.Array

    def flow(self, t, xc, xd):
        return 1.0 - xd[0]

    def rates(self, t, xc, xd):
        return self.rate * xc

    def jump(self, t, xc, xd, channel, key):
        return xc, xd.at[1].add(1)

    def boundaries(self, t, xc, xd):
        return self.wall - xc

    def boundary_jump(self, t, xc, xd, index, key):
        return xc, xd.at[0].set(1)


@pytest.mark.long
def test_a_boundary_at_fixed_draws():
    def outcome(wall):
        options = dict(t1=2, exponentials=[1.0, 9], save_jumps=True, max_jumps=2)
        path = px.simulate(
            Wall(wall, 1.0), 0.0, [0, 0], key=KEY, gradient=px.Pathwise(), **options
        )
        return jnp.append(path.jumps.t, path.xc_final)

    # The random jump comes at wall / 2 + 1 / wall.
    exact = [1, 1 / 2 - 1 / 0.98**2, 1]
    np.testing.assert_allclose(jax.jacfwd(outcome)(0.98), exact, rtol=1e-6)
    np.testing.assert_allclose(jax.jacrev(outcome)(0.98), exact, rtol=1e-6)


@pytest.mark.long
def test_a_fixed_boundary_is_differentiated_and_a_moving_one_refused():
    def count(wall, rate):
        options = dict(key=KEY, n_paths=20_000, t1=2)
        return px.expectation(
            lambda x: x.xd_final[1], Wall(wall, rate), 0.0, [0, 0], **options
        )

    assert_estimates(px.estimate_gradient(lambda rate: count(1.0, rate), 1.0), 1.5)
    with pytest.raises(px.SimulationError, match="time of a forced jump"):
        jax.grad(lambda wall: count(wall, 1.0).mean)(1.0)


class Lagged(px.PDMP):
    gain: jax.Array
    lag: jax.Array

    def lags(self):
        return self.lag

    def history(self, t):
        return 1.0, None

    def flow(self, t, xc, xd, past):
        return -self.gain * past.xc[0]

    def rates(self, t, xc, xd, past):
        return 2.0

    def jump(self, t, xc, xd, channel, key):
        return xc, xd


@pytest.mark.long
def test_lags():
    def exact(p):
        return 1 - 1.8 * p[0] + (p[0] * (1.8 - p[1])) ** 2 / 2

    p, options = jnp.array([0.7, 1.0]), dict(key=KEY, t1=1.8, max_history=64)

    def path(p):
        return px.simulate(
            Lagged(*p), 1.0, None, gradient=px.Pathwise(), **options
        ).xc_final

    def mean(gain, lag):
        return px.expectation(
            final_x, Lagged(gain, lag), 1.0, None, n_paths=8, **options
        ).mean

    np.testing.assert_allclose(jax.grad(path)(p), jax.grad(exact)(p), rtol=1e-5)
    np.testing.assert_allclose(jax.grad(mean)(*p), jax.grad(exact)(p)[0], rtol=1e-5)


class Coin(px.PDMP):
    rate: jax.Array
    bias: jax.Array

    def rates(self, t, xc, xd):
        return self.rate

    def jump(self, t, xc, xd, channel, key):
        return xc, xd + jax.random.bernoulli(key, self.bias)


DRAWS = {
    "poisson": (True, lambda p: jax.random.poisson(KEY, p)),
    "binomial": (True, lambda p: jax.random.binomial(KEY, 5, p)),
    "geometric": (True, lambda p: jax.random.geometric(KEY, p)),
    "categorical": (True, lambda p: jax.random.categorical(KEY, jnp.array([p, 1]))),
    "choice": (True, lambda p: jax.random.choice(KEY, 2, p=jnp.array([p, 1 - p]))),
    "sign": (True, lambda p: jnp.sign(jax.random.uniform(KEY) - p)),
    "argsort": (True, lambda p: jnp.argsort(jnp.array([p, 1]))),
    "argmax": (True, lambda p: jnp.argmax(jnp.array([p * p, 0.5]))),
    "gamma": (False, lambda p: jax.random.gamma(KEY, p)),
    "normal": (False, lambda p: p * jax.random.normal(KEY)),
    "loop": (False, lambda p: jax.lax.fori_loop(0, 3, lambda _, x: x * p, p)),
}


@pytest.mark.parametrize(("is_discrete", "draw"), DRAWS.values(), ids=DRAWS)
@pytest.mark.long
def test_each_discrete_draw_is_noticed(is_discrete, draw):
    def is_noticed(turn):
        zero = jnp.zeros(())
        return breaks(
            line_of(lambda shift: draw(0.3 + 2 * shift), zero), zero, True, turn
        )

    assert jax.jit(jax.vmap(is_noticed))(jnp.arange(8)).any() == is_discrete


@pytest.mark.long
def test_what_the_score_cannot_see_is_refused():
    def total(rate, bias):
        model = Coin(rate, bias)
        return px.expectation(
            lambda x: x.xd_final, model, None, 0, key=KEY, n_paths=10_000, t1=1
        )

    assert_estimates(px.estimate_gradient(lambda rate: total(rate, 0.3), 2.0), 0.3)
    with pytest.raises(px.SimulationError, match="discrete choice"):
        jax.grad(lambda bias: total(2.0, bias).mean)(0.3)
    with pytest.raises(px.SimulationError, match="zero while its derivative"):
        jax.grad(lambda rate: total(rate, 0.3).mean)(0.0)


@pytest.mark.long
def test_a_step_in_the_continuous_state_is_refused_only_where_the_state_moves():
    def estimate(fn, on_rate=1.0, production=1.0):
        model = px.catalog.TwoStateGene(on_rate, 1.0, production)
        return px.expectation(fn, model, key=KEY, n_paths=20_000, t1=12.0)

    def above(path):
        return path.xc_final > 0.5

    # x is Beta(a, 1), so P(x > 1/2) = 1 - 2^-a.
    gradient = px.estimate_gradient(lambda a: estimate(above, on_rate=a), 1.0)
    assert_estimates(gradient, np.log(2) / 2)
    with pytest.raises(px.SimulationError, match="Smooth the step"):
        jax.grad(lambda k: estimate(above, production=k).mean)(1.0)

    def kinked(path):
        return jnp.where(above(path), path.xc_final - 0.5, 0)

    assert_estimates(
        px.estimate_gradient(lambda k: estimate(kinked, production=k), 1.0), 3 / 8
    )


@pytest.mark.parametrize("closes_over", [False, True])
@pytest.mark.parametrize(
    "run", [px.simulate, lambda *a, **k: px.ensemble(*a, n_paths=2, **k)]
)
def test_a_plain_run_is_not_differentiated_by_accident(run, closes_over):
    def count(a):
        model = Counter(lambda t, xc, xd: a) if closes_over else Race(a)
        return run(model, None, 0, key=KEY, t1=1.0).n_jumps.astype(float).sum()

    for differentiate in (jax.grad, jax.jacfwd, lambda f: jax.grad(jax.jit(f))):
        with pytest.raises(TypeError, match=r"px\.expectation.*px\.Pathwise"):
            differentiate(count)(1.0)


def test_a_second_derivative_is_refused():
    def count(a):
        options = dict(key=KEY, n_paths=100, t1=1.0)
        return px.expectation(lambda x: x.n_jumps, Race(a), None, 0, **options).mean

    for twice in (jax.hessian(count), jax.grad(jax.jit(jax.grad(count)))):
        with pytest.raises(TypeError, match="Second derivatives"):
            twice(1.0)


def test_failed_paths_are_never_averaged():
    options = dict(key=KEY, n_paths=100, t1=1.0, max_jumps=4)
    estimate = px.expectation(
        lambda x: x.n_jumps, Race(2.0), None, 0, throw=False, **options
    )
    assert np.isnan(estimate.mean) and 0 < estimate.ok.sum() < 100
    assert f"100 paths, {100 - estimate.ok.sum()} failed" in repr(estimate)
    with pytest.raises(px.SimulationError, match="max_jumps"):
        px.expectation(lambda x: x.n_jumps, Race(2.0), None, 0, **options)
    with pytest.raises(ValueError, match="give `ts`"):
        px.expectation(lambda x: x.xd, Race(2.0), None, 0, **options)


class Dwindling(px.PDMP):
    decay: float
    source: float = 0.0

    def flow(self, t, xc, xd):
        return self.source - self.decay * xc


@pytest.mark.long
def test_a_state_that_only_decays_takes_few_steps_under_a_gradient():
    def end(model):
        path = px.simulate(model, 1.0, None, key=KEY, t1=100.0, gradient=px.Pathwise())
        return path.xc_final, path.n_steps

    slope, n_steps = jax.grad(lambda k: end(Dwindling(k)), has_aux=True)(2.0)
    np.testing.assert_allclose(slope, -100 * np.exp(-200), 1e-6)
    assert n_steps < 30
    # The tangent of a source that is still zero does not decay with the state.
    slope, _ = jax.grad(lambda s: end(Dwindling(0.2, s)), has_aux=True)(0.0)
    np.testing.assert_allclose(slope, -np.expm1(-20) / 0.2, 1e-5)


@pytest.mark.long
@pytest.mark.parametrize("n_rates", [2, 12])
def test_parameters_of_the_rates_alone_need_no_tangent_of_the_state(n_rates):
    """Campbell's theorem gives the mean. A parameter of the jump is tried beside."""

    class Shots(px.PDMP):
        each: jax.Array
        size: float = 1.0

        def flow(self, t, xc, xd):
            return -xc

        def rates(self, t, xc, xd):
            return self.each * (t > 0.5)

        def jump(self, t, xc, xd, channel, key):
            return xc + self.size, xd

    def mean(*parameters, key):
        run = dict(key=key, n_paths=2000, t1=2.0)
        model = Shots(*parameters)
        return px.expectation(lambda path: path.xc_final, model, 0.0, None, **run).mean

    each, keys = jnp.full(n_rates, 4 / n_rates), jax.random.split(KEY, 16)
    share = -np.expm1(-1.5)
    assert_mean([jax.grad(mean)(each, key=key) for key in keys], share)
    assert_mean([jax.grad(mean, 1)(each, 1.0, key=key) for key in keys], 4 * share)
