"""Powers of an age or a time that starts at zero, against their closed forms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, STANDARD_ERRORS, Counter, both_precisions, long
from scipy import stats

import pdmpjax as px
from pdmpjax.networks import Network, Reaction

SHAPES = (0.3, 0.5, 0.8, 1.0, 1.5, 2.0, 3.0)
DRAWS = np.random.default_rng(0).exponential(size=(200, 3))


class Ageing(px.PDMP):
    shape: float
    scale: float = 1.5
    floor: float = 0.0

    def hazard(self, age):
        power = (age / self.scale) ** (self.shape - 1)
        return self.floor + self.shape / self.scale * power

    def initial_state(self):
        return 0.0, None

    def flow(self, t, age, xd):
        return 1.0

    def rates(self, t, age, xd):
        return self.hazard(age)

    def jump(self, t, age, xd, channel, key):
        return 0 * age, xd


class SinceLast(Ageing):
    """The age is a difference of times, so it has their rounding error."""

    def initial_state(self):
        return None, 0.0

    def rates(self, t, xc, last):
        return self.hazard(t - last)

    def jump(self, t, xc, last, channel, key):
        return xc, t


def tolerance():
    return 1e-5 if jax.config.jax_enable_x64 else 1e-3


@both_precisions
@pytest.mark.parametrize("kind", [Ageing, long(SinceLast)])
@pytest.mark.parametrize(
    "method",
    [None, long(px.EventLocation()), long(px.CHV(solver=diffrax.Kvaerno5()))],
)
def test_the_waits_of_a_weibull_hazard(kind, method):
    run = {"key": KEY, "n_jumps": 3, "method": method}
    for shape in SHAPES:
        exact = 1.5 * (DRAWS ** (1 / shape)).sum(1)
        paths = px.ensemble(kind(shape), n_paths=200, exponentials=DRAWS, **run)
        np.testing.assert_allclose(paths.t_final, exact, tolerance())
        path = px.simulate(kind(shape), exponentials=DRAWS[0], **run)
        np.testing.assert_allclose(path.t_final, exact[0], tolerance())


@pytest.mark.long
@both_precisions
@pytest.mark.parametrize("kind", [Ageing, SinceLast])
@pytest.mark.parametrize("n_more", [0, 9])
def test_the_likelihood_and_its_slopes_for_every_shape(kind, n_more):
    """With further parameters the gradient is taken in reverse."""
    times = np.array([0.3, 0.31, 2.0, 2.5])
    waits = np.diff([0, *times, 3.0])

    def ours(p):
        model = WithMany(kind(p[0], p[1]), p[2:])
        return px.log_likelihood(model, jumps=times, t1=3.0)

    def exact(p):
        rates = kind(p[0], p[1], p[2:].sum()).hazard(waits[:-1])
        return jnp.log(rates).sum() - ((waits / p[1]) ** p[0]).sum() - 3 * p[2:].sum()

    ours = jax.jit(jax.value_and_grad(ours))
    for shape in SHAPES:
        p = jnp.array([shape, 1.5, 0.7, *[0.01] * n_more])
        for got, expected in zip(ours(p), jax.value_and_grad(exact)(p), strict=True):
            np.testing.assert_allclose(got, expected, atol=tolerance())


class WithMany(px.PDMP):
    inner: Ageing
    floors: jax.Array

    def initial_state(self):
        return self.inner.initial_state()

    def flow(self, *state):
        return self.inner.flow(*state)

    def rates(self, *state):
        return self.inner.rates(*state) + self.floors.sum()

    def jump(self, *firing):
        return self.inner.jump(*firing)


@pytest.mark.long
@both_precisions
def test_the_gradient_of_a_chance_to_survive():
    def survives(shape):
        run = {"key": KEY, "n_paths": 20_000, "t1": 1.0}
        return px.expectation(lambda path: path.n_jumps == 0, Ageing(shape), **run)

    for shape in (0.5, 1.0, 1.5):
        got = px.estimate_gradient(survives, shape)
        exact = jax.grad(lambda k: jnp.exp(-(1.5**-k)))(shape)
        assert abs(got.mean - exact) < STANDARD_ERRORS * got.stderr


@pytest.mark.long
@both_precisions
def test_other_hazards_and_flows_that_begin_at_a_singular_point():
    def gamma(t, xc, xd):
        return jax.scipy.stats.gamma.pdf(t, 0.4) / jax.scipy.special.gammaincc(0.4, t)

    def lognormal(t, xc, xd):
        z = jnp.log(t)
        return jax.scipy.stats.norm.pdf(z) / t / jax.scipy.stats.norm.sf(z)

    run = {"key": KEY, "n_paths": 200, "n_jumps": 1, "exponentials": DRAWS}
    for rate, law in (
        (gamma, stats.gamma(0.4)),
        (lognormal, stats.lognorm(1)),
        (lambda t, xc, xd: 0.5 / jnp.sqrt(t), stats.weibull_min(0.5)),
        (lambda t, xc, xd: 0.7 * t**-0.3 / (1 + t**0.7), stats.fisk(0.7)),
    ):
        got = px.ensemble(Counter(rate), None, 0, **run).t_final
        np.testing.assert_allclose(got, law.isf(np.exp(-DRAWS[:, 0])), 5 * tolerance())
    network = Network(
        [Reaction("-> A", lambda t, x, p: 0.5 * t**-0.5)], species={"A": 0}
    )
    got = px.ensemble(network, **run).t_final
    np.testing.assert_allclose(got, DRAWS[:, 0] ** 2, tolerance())
    release = Counter(lambda *_: 0.0, lambda t, xc, xd: 0.5 / jnp.sqrt(t))
    ts = np.linspace(0, 4, 201)
    paths = px.ensemble(release, 0.0, 0, key=KEY, n_paths=2, t1=4.0, ts=ts)
    np.testing.assert_allclose(paths.xc[0], np.sqrt(ts), tolerance())


@pytest.mark.long
@both_precisions
def test_a_hazard_whose_integral_is_infinite_fails():
    for shape in (0.0, -0.5):
        model = Counter(lambda t, xc, xd, k=shape: 1e-3 * t ** (k - 1))
        paths = px.ensemble(model, None, 0, key=KEY, n_paths=8, t1=1.0, throw=False)
        assert (paths.status == px.Status.RATE_NOT_FINITE).all()
