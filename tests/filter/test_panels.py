"""Many individuals: exact states, covariates, random effects, and saved fits."""

import pickle
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from helpers import KEY, assert_mean
from scipy import optimize, stats
from scipy.linalg import expm

import pdmpjax as px

KEYS = jax.random.split(KEY, 64)
FROM, TO, RATES = np.array([0, 0, 1, 1]), np.array([1, 2, 0, 2]), [0.3, 0.01, 0.2, 0.4]


class Illness(px.PDMP):
    q: jax.Array

    def initial_state(self):
        return None, 0

    def rates(self, t, xc, xd):
        return self.q * (xd == FROM)

    def jump(self, t, xc, xd, channel, key):
        return xc, jnp.asarray(TO)[channel]

    def observables(self, t, xc, xd):
        return {"state": xd}


def chances(q, dt):
    rates = np.zeros((3, 3))
    rates[FROM, TO] = q
    return expm((rates - np.diag(rates.sum(1))) * np.asarray(dt)[..., None, None])


def visits(n_patients):
    random, rows = np.random.default_rng(0), []
    for patient in range(n_patients):
        t, state = 0.0, 0
        for dt in random.uniform(0.2, 2, random.integers(1, 7)):
            new = random.choice(3, p=chances(RATES, dt)[state].clip(0))
            rows.append((f"p{patient}", t := t + dt, new, dt, state))
            state = new
    table = pd.DataFrame(rows, columns=["who", "years", "state", "dt", "before"])
    return table.sample(frac=1, random_state=0)


def exact_terms(q, table):
    return np.log(chances(q, table.dt)[range(len(table)), table.before, table.state])


@pytest.mark.long
def test_exact_states_stay_finite_and_unbiased():
    """The last step has a chance of 1 in 2,000, and there are 64 particles."""
    ts, states = np.array([1.0, 2.0, 2.035]), np.array([1, 0, 2])
    wanted = np.log(chances(RATES, np.diff(ts, prepend=0))[range(3), [0, 1, 0], states])

    def estimate(q, key):
        run = dict(key=key, ts=ts, data=states, n_particles=64)
        return px.particle_filter(Illness(q), **run).log_likelihood

    keys = jax.random.split(KEY, 400)
    values = jax.jit(jax.vmap(estimate, (None, 0)))(jnp.array(RATES), keys)
    assert np.isfinite(values).all()
    assert_mean(np.exp(values - wanted.sum()), 1)


def test_a_panel_has_terms_by_individual_whatever_the_threads():
    table, model = visits(40), Illness(jnp.array(RATES))
    data = px.TimeSeries(table, by="who", time="years")
    run = px.particle_filter(model, key=KEY, data=data, n_particles=4096)
    wanted = table.assign(term=exact_terms(RATES, table)).groupby("who").term.sum()
    np.testing.assert_allclose(
        run.log_likelihoods.sum(1), wanted[run.individuals], atol=0.8
    )
    jitted = jax.jit(
        lambda key: px.particle_filter(model, key=key, data=data, n_particles=4096)
    )
    np.testing.assert_allclose(jitted(KEY).log_likelihoods, run.log_likelihoods)
    own = table[table.who == "p7"].sort_values("years").state
    paths = pickle.loads(pickle.dumps(run)).smooth(key=KEY, n_paths=5, individual="p7")
    np.testing.assert_array_equal(paths.xd[:, : len(own)], np.tile(own, (5, 1)))
    assert run.to_xarray(model).state.dims == ("individual", "particle", "measurement")
    assert "40 individuals" in repr(run) and px.plot.filtered(run, model).lines
    with pytest.raises(ValueError, match="no individual 7"):
        run.smooth(key=KEY, individual=7)


@pytest.mark.long
def test_an_impossible_measurement_is_named():
    table = {"id": [3, 3, 8, 8], "time": [1, 2, 1, 2.5], "state": [0, 1, 2, 1]}
    data = px.TimeSeries(table, by="id")
    with pytest.warns(RuntimeWarning, match=r"No particle .* individual 8 at t = 2\.5"):
        run = px.particle_filter(Illness(jnp.array(RATES)), key=KEY, data=data)
    assert np.array_equal(np.isinf(run.log_likelihoods), [[0, 0], [0, 1]])
    with pytest.raises(ValueError, match="no path to draw"):
        run.smooth(key=KEY)


@pytest.mark.long
def test_a_panel_is_fitted_saved_and_resumed(tmp_path):
    table, like = visits(300), Illness(jnp.array(RATES) * jnp.array([3, 3, 1 / 3, 3]))
    data = px.TimeSeries(table, by="who", time="years")
    top = optimize.minimize(
        lambda x: -exact_terms(np.exp(x), table).sum(), np.log(RATES)
    )
    result = px.fit(like, key=KEY, data=data)
    assert exact_terms(result.model.q, table).sum() > -top.fun - 0.3
    result.save(tmp_path / "fit.npz")
    loaded = px.FitResult.load(tmp_path / "fit.npz", like=like)
    np.testing.assert_array_equal(
        loaded.conditions[0].data.individuals, data.individuals
    )
    np.testing.assert_allclose(loaded.resume(5).losses, result.resume(5).losses)
    states = loaded.sample(key=KEY, n_paths=3000)["state"]
    assert np.array_equal(np.isnan(states[300:600]), np.isnan(data.ts))
    wanted = np.tile(chances(result.model.q, data.ts[:, 0])[:, 0, 0], 10)
    assert_mean((states[:, 0] == 0) - wanted, 0)


class Arrivals(px.PDMP):
    rate: float
    exposure: float = 1.0

    def initial_state(self):
        return None, 0

    def rates(self, t, xc, xd):
        return self.rate * self.exposure

    def jump(self, t, xc, xd, channel, key):
        return xc, xd + 1


def reported(t, xc, xd, previous):
    return px.noise.Binomial(xd - previous.xd, 0.5)


@pytest.mark.long
def test_counts_per_interval_under_grad_and_vmap_in_either_order():
    ts, ys = np.arange(1.0, 5), np.array([[4, 6, np.nan, 5], [3, 7, 2, 4]])

    def one(rate, key, y):
        run = dict(key=key, ts=ts, data=y, observe=reported, n_particles=20_000)
        return px.particle_filter(Arrivals(rate), **run).log_likelihood

    def total(rate):
        return jax.vmap(one, (None, 0, 0))(rate, KEYS[:2], ys).sum()

    value, slope = jax.jit(jax.value_and_grad(total))(10.0)
    each = jax.jit(jax.vmap(jax.grad(one), (None, 0, 0)))(10.0, KEYS[:2], ys)
    assert value == pytest.approx(np.nansum(stats.poisson.logpmf(ys, 5)), abs=0.1)
    assert slope == pytest.approx(np.nansum(ys / 10 - 0.5), abs=0.04)
    assert each.sum() == pytest.approx(slope)
    with pytest.raises(TypeError, match="asks for `previous`"):
        px.fit(Arrivals(1.0), key=KEY, ts=ts, data=ys, observe=reported)


@pytest.mark.long
def test_previous_sees_the_initial_value_that_a_file_draws(tmp_path):
    (tmp_path / "a.ant").write_text("J: -> X; k; k = 2; X = poisson(30)")
    model, ys = px.read_sbml(tmp_path / "a.ant"), np.array([1.0, 4.0])

    def new(t, xc, xd, previous):
        return xd.counts[0] - previous.xd.counts[0]

    def log_likelihood(k):
        run = dict(key=KEY, ts=[1.0, 2.0], data=ys, observe=new, n_particles=20_000)
        return px.particle_filter(model.with_parameters({"k": k}), **run).log_likelihood

    value, slope = jax.value_and_grad(log_likelihood)(2.0)
    assert value == pytest.approx(stats.poisson.logpmf(ys, 2).sum(), abs=0.1)
    assert slope == pytest.approx(ys.sum() / 2 - 2, abs=0.04)


def mixed_poisson(counts, exposures, rate, spread):
    """By quadrature, the log-likelihood and each individual's mean log(rate)."""
    z, weights = np.polynomial.hermite_e.hermegauss(150)
    means = (rate * np.exp(spread * z))[:, None, None] * exposures[:, None]
    joint = weights[:, None] * stats.poisson.pmf(counts, means).prod(-1)
    total = np.log(joint.sum(0) / weights.sum()).sum()
    return total, np.log(rate) + spread * z @ joint / joint.sum(0)


@pytest.mark.long
def test_random_effects_and_covariates_with_random_jumps():
    random = np.random.default_rng(0)
    exposures = random.uniform(0.5, 2, 30)
    counts = random.poisson(
        (3 * np.exp(0.6 * random.normal(size=30)) * exposures / 2)[:, None], (30, 8)
    )
    data = px.TimeSeries(counts, ts=np.arange(1, 9), covariates={"exposure": exposures})

    def exact(x):
        return mixed_poisson(counts, exposures / 2, *np.exp(x))[0]

    result = px.fit(Arrivals(1.0), key=KEY, data=data, observe=reported, vary=["rate"])
    point = np.log([result.model.rate, result.spread["rate"]])
    assert exact(point) > -optimize.minimize(lambda x: -exact(x), point).fun - 0.3
    assert list(result.uncertainty(key=KEY).stderr) == ["rate", "spread.rate"]
    wanted = mixed_poisson(counts, exposures / 2, *np.exp(point))[1]
    np.testing.assert_allclose(
        np.log(result.individuals(key=KEY)["rate"]), wanted, atol=0.05
    )
    f = px.likelihood(Arrivals(1.0), data=data, observe=reported, vary=["rate"])
    values = jax.jit(jax.vmap(lambda key: f(Arrivals(3.0), key, {"rate": 0.6})))(
        KEYS[:24]
    )
    assert_mean(np.exp(values - exact(np.log([3, 0.6]))), 1)


@pytest.mark.long
def test_random_effects_in_snapshots():
    random = np.random.default_rng(0)
    counts = random.poisson(6 * np.exp(0.5 * random.normal(size=(500, 1))) / 2)

    def seen(t, xc, xd):
        return px.noise.Binomial(xd, 0.5)

    def exact(x):
        return mixed_poisson(counts, np.full(500, 0.5), *np.exp(x))[0]

    run = dict(ts=[1.0], data=counts, observe=seen, vary="rate")
    result = px.fit(Arrivals(2.0), key=KEY, train="rate", steps=100, **run)
    point = np.log([result.model.rate, result.spread["rate"]])
    top = optimize.minimize(lambda x: -exact(x), point)
    assert exact(point) > -top.fun - 0.3
    wanted = mixed_poisson(counts, np.full(500, 0.5), *np.exp(point))[1]
    own = np.log(result.individuals(key=KEY, n_paths=2**18)["rate"][:, 0])
    assert np.abs(own - wanted).mean() < 0.02
    for end in result.profile("spread.rate", key=KEY).interval():
        best = optimize.minimize_scalar(
            lambda x, y: -exact([x, y]), (1, 2), args=(np.log(end),)
        )
        assert best.fun - top.fun == pytest.approx(1.92, abs=0.35)
    draws = result.posterior(key=KEY, n_draws=300).samples["rate"]
    # The exact posterior, on a grid that reaches six deviations each way.
    offsets = np.linspace(-6, 6, 13)
    rates, spreads = top.x[:, None] + np.outer([0.04, 0.08], offsets)
    grid = [[exact([rate, spread]) for spread in spreads] for rate in rates]
    weights = np.exp(np.array(grid) + top.fun).sum(1)
    deviation = np.sqrt(np.cov(rates, aweights=weights, ddof=0))
    assert np.log(draws).std() == pytest.approx(deviation, rel=0.3)
    f = px.likelihood(Arrivals(2.0), **run)
    both = jax.value_and_grad(
        lambda x, key: f(Arrivals(jnp.exp(x[0])), key, {"rate": jnp.exp(x[1])})
    )
    values, slopes = jax.jit(jax.vmap(both, (None, 0)))(point + 0.1, KEYS[:16])
    assert values.mean() == pytest.approx(exact(point + 0.1), abs=0.5)
    assert_mean(slopes, optimize.approx_fprime(point + 0.1, exact, 1e-6))


class Decay(px.PDMP):
    rate: float
    offset: float
    noise: float
    dose: float = 1.0

    def initial_state(self):
        return self.dose, None

    def flow(self, t, xc, xd):
        return -self.rate * xc


def level(t, xc, xd, model):
    return {"level": px.noise.Normal(xc + model.offset, model.noise)}


@pytest.mark.long
def test_a_model_without_jumps_in_two_conditions_with_replicates():
    """With a normal offset for each individual, the likelihood is a normal law's."""
    random, ts = np.random.default_rng(0), np.repeat([0.5, 1, 2, 4], 2)
    doses, rates = random.uniform(2, 5, (2, 8)), np.array([0.7, 1.4])[:, None, None]
    ys = doses[..., None] * np.exp(-rates * ts) + random.normal(-1, 0.4, (2, 8, 1))
    ys += random.normal(0, 0.02, ys.shape)

    def exact(rate, offset, noise, spread):
        means = doses[..., None] * np.exp(-rates / 0.7 * rate * ts) + offset
        law = stats.multivariate_normal(np.zeros(8), noise**2 * np.eye(8) + spread**2)
        return law.logpdf(ys - means).sum()

    def faster(model):
        return Decay(2 * model.rate, model.offset, model.noise, model.dose)

    each = [
        px.TimeSeries(y, ts=ts, covariates={"dose": x})
        for x, y in zip(doses, ys, strict=True)
    ]
    data = [px.Condition(each[0]), px.Condition(each[1], change=faster)]
    with jax.enable_x64(False):
        result = px.fit(
            Decay(2.0, 0.0, 0.06), key=KEY, data=data, observe=level, vary="offset"
        )
        errors = result.uncertainty(key=KEY)
    point = [
        *(float(result.parameters[x]) for x in ("rate", "offset", "noise")),
        result.spread["offset"],
    ]
    top = optimize.minimize(lambda x: -exact(*x), point, method="Nelder-Mead")
    assert exact(*point) > -top.fun - 0.1 and "dose" not in result.parameters
    assert errors.stderr["offset"] == pytest.approx(point[3] / 4, rel=0.05)


class Cohort(px.PDMP):
    """All fall ill at a rate, and are counted a fixed delay later."""

    size: float
    rate: float
    lag: float

    def initial_state(self):
        return None, jnp.array([jnp.round(self.size), 0], int)

    def rates(self, t, xc, xd):
        return self.rate * xd[0]

    def jump(self, t, xc, xd, channel, key):
        return xc, xd.at[0].add(-1)

    def delay(self, t, xc, xd, channel, key):
        return self.lag

    def complete(self, t, xc, xd, channel, key):
        return xc, xd.at[1].add(1)


@pytest.mark.long
def test_an_initial_count_and_a_delay_are_fitted():
    ts, random = np.arange(1.0, 7), np.random.default_rng(0)
    times = random.exponential(1 / 0.5, (12, 20)) + 1.4
    counts = random.normal((times[..., None] < ts).sum(1), 1.0)

    def seen(t, xc, xd):
        return px.noise.Normal(xd[1], 1.0)

    def exact(size, rate, lag):
        done, laws, total = (
            np.arange(round(size) + 1),
            np.eye(round(size) + 1)[[0] * 12],
            0,
        )
        for dt, ys in zip(
            np.diff(np.maximum(ts - lag, 0), prepend=0), counts.T, strict=True
        ):
            step = stats.binom.pmf(
                done - done[:, None], done[::-1, None], -np.expm1(-rate * dt)
            )
            laws = laws @ step * stats.norm.pdf(ys[:, None], done)
            total += np.log(laws.sum(1)).sum()
            laws /= laws.sum(1, keepdims=True)
        return total

    data = px.TimeSeries(counts, ts=ts)
    result = px.fit(
        Cohort(26.0, 0.3, 1.1), key=KEY, data=data, observe=seen, max_pending=32
    )
    assert result.differenced == ("lag", "size")
    tops = [
        -optimize.minimize(
            lambda x, n: -exact(n, *x), [0.5, 1.4], (n,), "Nelder-Mead"
        ).fun
        for n in range(18, 24)
    ]
    assert (
        exact(*(float(result.parameters[x]) for x in ("size", "rate", "lag")))
        > max(tops) - 1
    )


@pytest.mark.long
def test_optax_fits_a_series_and_an_optimiser_that_cannot_is_named():
    counts = np.random.default_rng(0).poisson(2, (6, 10))
    run = dict(
        key=KEY,
        data=px.TimeSeries(counts, ts=np.arange(1, 11)),
        observe=reported,
        train="rate",
    )
    optimizer = optax.adam(optax.cosine_decay_schedule(0.2, 80))
    result = px.fit(Arrivals(2.0), optimizer=optimizer, steps=80, **run)
    assert result.model.rate == pytest.approx(2 * counts.mean(), rel=0.03)
    with pytest.raises(TypeError, match=r"lookahead.*optax\.adam"):
        px.fit(Arrivals(2.0), optimizer=optax.lookahead(optimizer, 5, 0.5), **run)


@pytest.mark.long
def test_smoothed_paths_obey_the_flow():
    gene, ts = px.catalog.TwoStateGene(0.3, 0.3, 10.0, 1.0), np.arange(1, 61) / 20
    counts = np.random.default_rng(0).poisson(5 * (1 - np.exp(-ts)))
    run = px.particle_filter(
        gene,
        key=KEY,
        ts=ts,
        data=counts,
        observe=lambda t, xc, xd: px.noise.Poisson(xc + 0.1),
    )
    paths = run.smooth(key=KEY, n_paths=100)
    made = (paths.xc[:, 1:] - paths.xc[:, :-1] * np.exp(-0.05)) / (
        10 * -np.expm1(-0.05)
    )
    assert made.min() > -1e-4 and made.max() < 1 + 1e-4
    is_steady = paths.xd[:, 1:] == paths.xd[:, :-1]
    assert np.mean(np.abs(made - paths.xd[:, 1:])[is_steady] < 1e-3) > 0.99


@pytest.mark.long
def test_each_particle_may_have_its_own_start():
    starts = px.PerPath(np.arange(4000) % 2)
    run = px.particle_filter(
        Illness(jnp.array(RATES)),
        None,
        starts,
        key=KEY,
        ts=[0.0],
        data=[1],
        n_particles=4000,
    )
    assert run.log_likelihood == pytest.approx(np.log(0.5))


@pytest.mark.long
def test_a_fit_to_precise_series_reaches_their_noise_level():
    """The noise starts 50 times too high, and the decay is known to one part in 5,000.
    The scores' outer product then errs by another factor in each direction."""

    class Decay(px.PDMP):
        rate: float = 1.0
        first: float = 5.0
        noise: float = 0.5

        def initial_state(self):
            return self.first, None

        def flow(self, t, xc, xd):
            return -self.rate * xc

    def seen(t, xc, xd, model):
        return px.noise.Normal(xc, model.noise)

    def exact(logs):
        """Each series fixes its own start, so the integral over that is a Gaussian."""
        rate, first, noise, spread = np.exp(logs)
        shape = np.exp(-rate * ts)
        own = ys @ shape / (shape @ shape)
        misfit = stats.norm.logpdf(ys, np.outer(own, shape), noise).sum(1)
        width = np.log(noise * (2 * np.pi / (shape @ shape)) ** 0.5)
        return (misfit + width + stats.lognorm.logpdf(own, spread, scale=first)).sum()

    ts = np.linspace(0.2, 4, 8)
    for random in map(np.random.default_rng, range(4)):
        ys = random.lognormal(3, 0.5, (30, 1)) * np.exp(-0.6 * ts)
        ys += random.normal(0, 0.01, ys.shape)
        data = px.TimeSeries(ys, ts=ts)
        result = px.fit(Decay(), key=KEY, data=data, observe=seen, vary=["first"])
        model, spread = result.model, result.spread["first"]
        point = np.log([model.rate, model.first, model.noise, spread])
        top = optimize.minimize(lambda x: -exact(x), point, method="Nelder-Mead")
        assert exact(point) > -top.fun - 0.3


@pytest.mark.long
def test_a_count_that_float32_rounds_is_not_matched():
    run = dict(key=KEY, ts=[1.0], data=[2**24 + 1], observe=lambda t, xc, xd: xd)
    found = px.particle_filter(Arrivals(1.0), None, 2**24, n_particles=4096, **run)
    assert found.log_likelihood == pytest.approx(-1, abs=4.5 * (1.72 / 4096) ** 0.5)
    with jax.enable_x64(False), pytest.raises(ValueError, match="float64"):
        px.particle_filter(Arrivals(1.0), None, 2**24, **run)


@pytest.mark.long
def test_copies_of_a_few_starts_are_named_unless_the_start_is_forgotten():
    def run(decay):
        model = px.from_functions(
            flow=lambda t, xc, xd, k: -k * xc,
            rates=lambda t, xc, xd, k: 2.0,
            stoichiometry=[1],
            params=decay,
        )
        return px.particle_filter(
            model,
            lambda key: jax.random.normal(key, (3,)),
            0,
            key=KEY,
            data=np.random.default_rng(0).normal(0, 0.3, (100, 3)),
            ts=np.arange(1.0, 101),
            observe=lambda t, xc, xd: px.noise.Normal(xc, 0.3),
        )

    assert run(1.0).ess.min() > 5
    with pytest.warns(RuntimeWarning, match="copies of a few"):
        run(0.0)


def ragged(n_short, n_rows):
    """Running counts: twice for most individuals, and `n_rows` times for one."""
    random = np.random.default_rng(0)
    who = np.sort(np.append(np.arange(n_short).repeat(2), np.full(n_rows, 7)))
    table = pd.DataFrame({"id": who, "dt": random.uniform(0.1, 0.3, len(who))})
    table["exposure"] = random.uniform(0.5, 2, n_short)[who]
    table["new"] = random.poisson(2 * table.exposure * table.dt)
    sums = table.groupby("id")[["dt", "new"]].cumsum()
    return table.assign(time=sums.dt, observed=sums.new)


@pytest.mark.long
def test_ragged_series_take_memory_in_proportion_to_their_rows():
    table = ragged(10_000, 10_000)
    tracemalloc.start()
    data = px.TimeSeries(
        table[["id", "time", "observed", "exposure"]], by="id", covariates=["exposure"]
    )
    px.likelihood(Arrivals(1.0), data=data, observe=lambda t, xc, xd: xd)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10_000 * 10_000 * 8 / 10  # a tenth of one padded array


@pytest.mark.long
def test_series_in_several_cohorts_are_fitted_and_sampled(monkeypatch):
    monkeypatch.setattr("pdmpjax._inference.data.panel._SMALL_PANEL", 0)
    table = ragged(200, 200)
    data = px.TimeSeries(
        table[["id", "time", "observed", "exposure"]], by="id", covariates=["exposure"]
    )
    result = px.fit(Arrivals(1.0), key=KEY, data=data, observe=lambda t, xc, xd: xd)
    assert len(result._setup.experiments[0].cohorts) == 2
    total, exposure = table.new.sum(), table.exposure @ table.dt
    error = total**0.5 / exposure
    assert abs(result.model.rate - total / exposure) < 0.3 * error
    counts = result.sample(key=KEY, n_paths=20_000).reshape(100, 200, -1)
    assert np.array_equal(np.isnan(counts[0]), np.isnan(data.ts))
    own = table.groupby("id").exposure.first().to_numpy()
    assert_mean(counts[..., 1] - result.model.rate * own * data.ts[:, 1], 0)
