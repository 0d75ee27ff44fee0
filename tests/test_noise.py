import equinox as eqx
import jax
import numpy as np
import pytest
from helpers import KEY, STANDARD_ERRORS, assert_mean, both_precisions
from scipy import stats

import pdmpjax as px

LAWS = {
    "Poisson": ((3.5,), stats.poisson(3.5)),
    "NegativeBinomial": ((4.0, 1.5), stats.nbinom(1.5, 1.5 / 5.5)),
    "Binomial": ((12, 0.3), stats.binom(12, 0.3)),
    "Normal": ((2.0, 3.0), stats.norm(2, 3)),
    "LogNormal": ((0.5, 0.4), stats.lognorm(0.4, scale=np.exp(0.5))),
}


@jax.jit
def log_prob(law, values):
    return law.log_prob(values)


@pytest.mark.parametrize("name", LAWS)
def test_each_law_matches_scipy(name):
    arguments, exact = LAWS[name]
    law, values = (
        getattr(px.noise, name)(*arguments),
        np.array([-1, 0, 0.5, 1, 7, 12, 13, 40]),
    )
    expected = getattr(exact, "logpmf", None) or exact.logpdf
    np.testing.assert_allclose(log_prob(law, values), expected(values), rtol=1e-7)
    draws = np.asarray(jax.jit(jax.vmap(law.sample))(jax.random.split(KEY, 20_000)))
    assert_mean(draws, exact.mean())
    assert_mean((draws - exact.mean()) ** 2, exact.var())


def test_large_counts_in_float32_and_the_ends_of_the_range():
    values = 1e6 + np.array([-3000.0, 0, 500])
    with jax.enable_x64(False):
        ours = log_prob(px.noise.Poisson(1e6), values)
    np.testing.assert_allclose(ours, stats.poisson.logpmf(values, 1e6), atol=1e-3)
    counts = np.array([0.0, 2])
    for law in (
        px.noise.Poisson(0.0),
        px.noise.NegativeBinomial(0.0, 2.0),
        px.noise.Binomial(2, 0.0),
    ):
        np.testing.assert_allclose(log_prob(law, counts), [0, -np.inf], atol=1e-12)
    assert np.isnan(log_prob(px.noise.Poisson(-1.0), counts)).all()
    assert jax.grad(lambda rate: log_prob(px.noise.Poisson(rate), 0.0))(0.0) == -1


class Foreign(eqx.Module):
    """As other libraries write a normal law."""

    loc: float
    scale: float

    def log_prob(self, value):
        return jax.scipy.stats.norm.logpdf(value, self.loc, self.scale)

    def sample(self, key):
        return self.loc + self.scale * jax.random.normal(key)


@pytest.mark.long
@both_precisions
@pytest.mark.parametrize("law", [px.noise.Normal, Foreign])
def test_a_law_of_no_width_gives_other_values_no_weight(law):
    """A switch that is still off predicts 0, with an error in proportion to that."""
    model = px.from_functions(rates=lambda t, xc, xd: 1.0 - xd, stoichiometry=[1])
    result = px.particle_filter(
        model,
        None,
        0,
        key=KEY,
        data=px.TimeSeries([1.1], ts=[1.0]),
        observe=lambda t, xc, xd: law(1.0 * xd, 0.2 * xd),
        n_particles=4096,
    )
    on = 1 - np.exp(-1)
    error = np.sqrt((1 - on) / on / 4096)
    exact = np.log(on) + stats.norm.logpdf(1.1, 1, 0.2)
    assert abs(result.log_likelihood - exact) < STANDARD_ERRORS * error
