import dataclasses
import pathlib
import runpy

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
from helpers import KEY, STANDARD_ERRORS

import pdmpjax as px
from pdmpjax._inference.fitting import descent

TS = np.array([1.0, 2.0])
COUNTS = np.random.default_rng(0).poisson(3, (2000, 2)).cumsum(1)


class Arrivals(px.PDMP):
    rate: float = 1.0
    dose: float = 1.0
    gain: float = 1.0
    noise: float = 1.0

    def initial_state(self):
        return None, 0

    def rates(self, t, xc, xd):
        return self.rate * self.dose

    def jump(self, t, xc, xd, channel, key):
        return None, xd + 1


def fit_counts(model=None, **changes):
    """Calls that change only numbers, bounds or the optimiser share compiled code."""
    arguments = {"ts": TS, "data": COUNTS, "train": "rate", "steps": 60} | changes
    return px.fit(model or Arrivals(), key=KEY, progress=False, **arguments)


@pytest.fixture(scope="module")
def whole():
    return fit_counts()


@pytest.mark.long
def test_the_defaults_recover_the_gene_in_float32():
    gene = runpy.run_path(str(pathlib.Path(__file__).parents[2] / "benchmarks/fit.py"))
    with jax.enable_x64(False):
        result = gene["fit_once"](0, 5000, (2, 3))
        assert result.parameters == pytest.approx(gene["TRUTH"], rel=0.1)
    assert result.model.decay.dtype == np.float32
    assert result.stopped is None and result.losses.shape == (300,)
    assert "300 steps" in repr(result)


@pytest.mark.long
def test_the_sandwich_matches_a_closed_form():
    """One moment at two times is a weighted least-squares fit of a line."""
    slopes = TS / COUNTS.var(0) / (TS**2 / COUNTS.var(0)).sum()
    each = COUNTS @ slopes  # the rows are paths, so the two times are correlated
    result = fit_counts(loss=px.Moments(1), steps=100)
    errors = result.uncertainty(key=KEY)
    stderr = each.std() / np.sqrt(len(each))
    assert errors.stderr["rate"] == pytest.approx(stderr, rel=0.05)
    assert errors.covariance[0, 0] == pytest.approx(stderr**2, rel=0.1)
    assert abs(result.model.rate - each.mean()) < stderr
    low, high = errors.interval(0.95)["rate"]
    assert high - low == pytest.approx(2 * 1.96 * stderr, rel=0.05)
    assert errors.names == ("rate",) and "95% interval" in repr(errors)

    apart = fit_counts(
        Arrivals(each.mean()), data=list(COUNTS.T), loss=px.Moments(1), steps=0
    )
    stderr = np.sqrt(slopes**2 @ COUNTS.var(0) / len(COUNTS))
    assert apart.uncertainty(key=KEY).stderr["rate"] == pytest.approx(stderr, rel=0.05)
    with pytest.warns(RuntimeWarning, match="standard errors from the minimum"):
        fit_counts(loss=px.Moments(1), steps=0).uncertainty(key=KEY)


def test_redundant_parameters_have_no_uncertainty():
    with pytest.raises(ValueError, match="do not determine dose together with rate"):
        fit_counts(train=["rate", "dose"], steps=0).uncertainty(key=KEY, n_paths=4096)


@pytest.mark.long
def test_conditions_with_noisy_joint_and_missing_observations():
    def observe(t, xc, xd, key, model):
        light = model.gain * xd + model.noise * jax.random.normal(key)
        return {"light": light, "any": xd > 0, "unmeasured": t}

    rng, data = np.random.default_rng(1), []
    for dose, size in ((0.2, 3000), (1.0, 2000)):
        counts = rng.poisson(2 * dose * TS, (size, 2))
        light = 3 * counts + rng.normal(0, 1.5, counts.shape)
        light[rng.random(counts.shape) < 0.2] = np.nan
        seen = {"light": light, "any": counts[: size // 2] > 0}
        data.append(px.Condition(seen, change={"dose": dose}))
    truth = {"rate": 2, "gain": 3, "noise": 1.5}
    settings = {"observe": observe, "train": list(truth), "n_paths": 512}
    result = fit_counts(data=data, steps=150, **settings)
    errors = result.uncertainty(key=KEY, n_paths=8192).stderr
    for name, value in truth.items():
        assert errors[name] < 0.05 * value
        assert abs(result.parameters[name] - value) < STANDARD_ERRORS * errors[name]
    assert result.model.dose == 1


def test_a_histogram_of_counts():
    edges = np.arange(12)  # a bin holds its left edge
    counts = [np.bincount(np.minimum(column, 10)) for column in COUNTS.T]
    result = fit_counts(data=px.Histogram(edges, counts))
    # The last time alone would give this standard error.
    assert abs(result.model.rate - 3) < STANDARD_ERRORS * np.sqrt(3 / 2 / len(COUNTS))
    assert len(px.plot.fit(result).lines) == 4
    plt.close("all")


@pytest.mark.long
def test_a_neural_rate_with_a_loss_of_ones_own():
    class Neural(Arrivals):
        net: eqx.nn.MLP = None

        def rates(self, t, xc, xd):
            return jax.nn.softplus(self.net(xd / 4))

    def loss(simulated, weights, data):
        return jnp.sum(((weights * simulated).sum(0) - data) ** 2)

    model = Neural(net=eqx.nn.MLP("scalar", "scalar", 12, 1, jnp.tanh, key=KEY))
    means = np.array([3.0, 5.0])
    result = fit_counts(
        model, train="net", loss=loss, data=means, steps=100, n_paths=256
    )
    np.testing.assert_allclose(result.sample(key=KEY).mean(0), means, rtol=0.05)


def test_a_loss_that_ignores_the_weights_is_refused():
    with pytest.raises(ValueError, match="does not use its weights"):
        fit_counts(loss=lambda simulated, weights, data: simulated.mean())


@pytest.mark.long
def test_a_threshold_that_a_parameter_moves_is_refused():
    with pytest.raises(px.SimulationError, match="Smooth the step"):
        fit_counts(
            train="gain",
            gradient="exact",
            observe=lambda t, xc, xd, model: model.gain * xd > 2.02,
        )


def test_bounds_hold():
    result = fit_counts(bounds={"rate": (0, 2)}, optimizer=optax.adam(0.5))
    assert 1.9 < result.model.rate < 2


def test_an_interrupted_fit_resumes_to_the_same_end(whole, monkeypatch):
    step = descent._step

    def interrupt(setup, state, *rest):
        if len(state.losses) == 20:
            raise KeyboardInterrupt
        return step(setup, state, *rest)

    with monkeypatch.context() as patch, pytest.warns(RuntimeWarning, match="interr"):
        patch.setattr(descent, "_step", interrupt)
        part = fit_counts()
    assert len(part.losses) == 20 and "interrupted" in repr(part)
    monkeypatch.setenv("PDMPJAX_NUM_THREADS", "1")
    rest = part.resume(progress=False)
    np.testing.assert_array_equal(rest.losses, whole.losses)
    assert rest.model.rate == whole.model.rate and rest.stopped is None
    with pytest.raises(ValueError, match="Give `steps`"):
        rest.resume()
    more = rest.resume(5, optimizer=optax.polyak_sgd(0.01), progress=False)
    np.testing.assert_array_equal(more.losses[:-5], whole.losses)


def test_a_step_that_is_not_finite_returns_the_last_good_model():
    def schedule(step):
        return jnp.where(step < 5, 0.1, jnp.nan)

    with pytest.warns(RuntimeWarning, match="NaN or inf in the new value of `rate`"):
        result = fit_counts(optimizer=optax.adam(schedule))
    good = fit_counts(optimizer=optax.adam(0.1), steps=len(result.losses))
    assert result.model.rate == pytest.approx(good.model.rate) and good.model.rate > 1


def test_failed_paths_stop_the_fit():
    with pytest.raises(px.SimulationError, match=r"could not start.*rate is negative"):
        fit_counts(Arrivals(dose=-1.0))
    with pytest.warns(RuntimeWarning, match="rate is negative"):
        data = [px.Condition(0 * COUNTS)]
        free = {"rate": (None, None)}
        result = fit_counts(data=data, bounds=free, optimizer=optax.sign_sgd(0.3))
    assert result.model.rate == pytest.approx(0.1) and "Step 4" in result.stopped
    with pytest.raises(px.SimulationError, match="Step 4") as raised:
        fit_counts(data=data, bounds=free, optimizer=optax.sign_sgd(0.3), throw=True)
    assert raised.value.solution.model.rate == result.model.rate


def test_paths_that_end_early_are_not_passed_off_as_data():
    class Mortal(Arrivals):
        def ends(self, t, xc, xd):
            return xd > 1

    with pytest.raises(px.SimulationError, match="before the last of `ts`"):
        fit_counts(Mortal(), steps=0).sample(key=KEY)


def test_gradients_can_be_accumulated_over_steps():
    result = fit_counts(optimizer=optax.MultiSteps(optax.sign_sgd(0.1), 3), steps=7)
    assert result.model.rate == pytest.approx(np.exp(0.2))


def test_a_line_search_is_refused():
    with pytest.raises(TypeError, match="linesearch=None"):
        fit_counts(optimizer=optax.lbfgs())


def test_plots(whole):
    ax = px.plot.fit(whole)
    data, model = (line.get_xdata() for line in ax.lines[2:])
    assert np.median(data) == np.median(COUNTS[:, 1]) == np.median(model)
    assert [text.get_text() for text in ax.get_legend().texts] == ["t = 1", "t = 2"]
    ax = px.plot.loss(whole)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), whole.losses)
    with pytest.raises(ValueError, match="There are: observed"):
        px.plot.fit(whole, "x")
    with pytest.raises(ValueError, match="no step"):
        px.plot.loss(dataclasses.replace(whole, losses=whole.losses[:0]))
    plt.close("all")


@pytest.mark.long
def test_observe_may_draw_by_a_sampler_that_loops():
    """A Poisson count whose mean is the gene's product, of the law 30 Beta(1, 2)."""
    random = np.random.default_rng(0)
    result = px.fit(
        px.catalog.TwoStateGene(production=20.0),
        key=KEY,
        ts=[8.0],
        data=random.poisson(30 * random.beta(1, 2, (1000, 1))),
        observe=lambda t, xc, xd, key: jax.random.poisson(key, xc),
        train=["production"],
        steps=60,
    )
    error_of_mean = 3 * np.sqrt((10 + 50) / 1000)
    assert abs(result.model.production - 30) < STANDARD_ERRORS * error_of_mean
