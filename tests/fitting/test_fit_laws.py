"""Fits by likelihood, against exact maxima, and fits that are saved and loaded."""

import json
import math
import operator
import pathlib
import runpy

import diffrax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
import pytest
from helpers import KEY, STANDARD_ERRORS
from scipy import optimize, stats

import pdmpjax as px
from pdmpjax._compilers.trace.reuse import reused

TELEGRAPH = runpy.run_path(
    str(pathlib.Path(__file__).parents[2] / "benchmarks/genes.py")
)
TS = np.array([1.0, 2.0])
RANDOM = np.random.default_rng(0)
LIGHT = 2.0 * RANDOM.poisson(1.5 * TS, (200, 2)) + RANDOM.normal(0, 0.7, (200, 2))
LIGHT[::7, 0] = np.nan


class Arrivals(px.PDMP):
    rate: float = 1.0
    dose: float = 1.0
    noise: float = 1.5

    def initial_state(self):
        return None, 0

    def rates(self, t, xc, xd):
        return self.rate * self.dose

    def jump(self, t, xc, xd, channel, key):
        return None, xd + 1


def glow(t, xc, xd, model):
    return px.noise.Normal(2.0 * xd, model.noise)


def exact(rate, noise):
    n = np.arange(40)[:, None, None]
    terms = stats.poisson.pmf(n, rate * TS) * stats.norm.pdf(LIGHT, 2 * n, noise)
    return np.nansum(np.log(terms.sum(0)))


BEST = optimize.minimize(lambda x: -exact(*x), [1.5, 0.7], bounds=[(0.1, 9)] * 2)


def fit_light(model=None, **changes):
    arguments = {"ts": TS, "data": LIGHT, "observe": glow, "train": ["rate", "noise"]}
    return px.fit(
        model or Arrivals(),
        key=KEY,
        progress=False,
        **arguments | {"steps": 40} | changes,
    )


@pytest.mark.long
def test_a_fit_has_the_exact_maximum_its_errors_and_a_file(tmp_path):
    result = fit_light()
    there = exact(**result.parameters)
    assert there > -BEST.fun - 0.5 and result.losses.shape == (40,)
    estimate = result.log_likelihood(key=KEY, n_paths=32_768)
    assert abs(estimate.mean - there) < STANDARD_ERRORS * estimate.stderr < 2
    assert result.aic(key=KEY, n_paths=32_768).mean == 4 - 2 * estimate.mean
    errors = result.uncertainty(key=KEY, n_paths=32_768)
    for name, step in (("rate", [0.02, 0]), ("noise", [0, 0.02])):
        bend = sum(exact(*BEST.x + x) + BEST.fun for x in np.outer([1, -1], step))
        assert errors.stderr[name] == pytest.approx(0.02 / np.sqrt(-bend), rel=0.25)
    assert result.sample(key=KEY, n_paths=10).shape == (10, 2)
    assert len(px.plot.fit(result, n_paths=10).lines) == 4
    plt.close("all")

    result.save(tmp_path / "fit.npz")
    bare = px.FitResult.load(tmp_path / "fit.npz", like=Arrivals(dose=7.0))
    assert bare.parameters == result.parameters and bare.model.dose == 1
    np.testing.assert_array_equal(bare.conditions[0].data, LIGHT)
    with pytest.raises(ValueError, match=r"observe=\.\.\."):
        bare.resume(4)
    bare.save(tmp_path / "again.npz")
    loaded = px.FitResult.load(tmp_path / "again.npz", like=Arrivals(), observe=glow)
    np.testing.assert_array_equal(loaded.resume(4).losses, result.resume(4).losses)


@pytest.mark.long
def test_redundant_parameters_are_named_and_their_product_is_given():
    result = fit_light(train=["rate", "dose", "noise"])
    errors = result.uncertainty(key=KEY, n_paths=32_768)
    assert errors.undetermined == ("dose", "rate") and errors.stderr["rate"] == np.inf
    ((value, error),) = errors.combinations.values()
    assert list(errors.combinations) == ["dose * rate"] and "not determined" in repr(
        errors
    )
    assert abs(value - BEST.x[0]) < error < 0.1 and errors.stderr["noise"] < 0.1
    assert errors.interval()["rate"] == (0, np.inf)


@pytest.mark.long
def test_a_law_of_numpyro_with_an_optimiser_of_ones_own(tmp_path):
    from numpyro import distributions

    def observe(t, xc, xd, model):
        return {"light": distributions.Normal(2.0 * xd, model.noise)}

    own = {
        "observe": observe,
        "optimizer": optax.adam(optax.cosine_decay_schedule(0.1, 60)),
    }
    result = fit_light(data={"light": LIGHT}, steps=60, **own)
    assert exact(**result.parameters) > -BEST.fun - 0.5
    result.save(tmp_path / "fit.npz")
    loaded = px.FitResult.load(tmp_path / "fit.npz", like=Arrivals(), **own)
    assert loaded.resume(2).parameters == result.resume(2).parameters


@pytest.mark.long
def test_genes_in_a_loop_reach_their_maxima_and_compile_once(caplog):
    for i, truth in enumerate([(0.5, 5, 11), (0.8, 1.5, 1400), (2, 60, 600)]):
        counts = TELEGRAPH["draw"](truth, 1000, i)
        with jax.enable_x64(False), jax.log_compiles(i > 0):
            result = TELEGRAPH["fit"](counts)
        assert TELEGRAPH["shortfall"](result, counts, truth) < 1
    assert "Compiling" not in caplog.text
    with jax.enable_x64(False):
        errors = result.uncertainty(key=KEY)
    assert errors.undetermined == ("off_rate", "production")
    size, error = errors.combinations["production / off_rate"]
    assert abs(size - 10) < STANDARD_ERRORS * error

    def profile(size):
        def loss(x):
            return -TELEGRAPH["exact"]([*np.exp(x), size * np.exp(x[1])], counts)

        search = {"method": "Nelder-Mead", "bounds": np.log([(0.01, 100), (0.01, 300)])}
        return -optimize.minimize(loss, np.log([2, 60]), **search).fun

    # One standard error away the exact profile is lower by a half, and so by a quarter
    # or by one if the error is off by a factor of 1.4.
    assert (
        0.25 < profile(size) - (profile(size - error) + profile(size + error)) / 2 < 1
    )


class Induced(px.PDMP):
    """Molecules come at a rate that steps up at `onset`, and each lives for 1."""

    rest: float = 2.0
    induced: float = 2.0
    onset: float = -0.5

    def rates(self, t, xc, xd):
        return jnp.array([jnp.where(t < self.onset, self.rest, self.induced), xd])

    def jump(self, t, xc, xd, channel, key):
        return xc, xd + 1 - 2 * channel


@pytest.mark.long
def test_at_rest_before_a_stimulus_and_long_after_it():
    """Half the molecules are seen, so a sample's mean is its maximum likelihood."""
    ts = np.array([0.0, 1.0, math.inf])
    design = np.stack([np.exp(-ts - 0.5), 1 - np.exp(-ts - 0.5)], 1) / 2
    counts = np.random.default_rng(1).poisson(design @ [1, 4], (300, 3))
    best = optimize.minimize(
        lambda x: -stats.poisson.logpmf(counts, design @ np.exp(x)).sum(),
        np.log([1, 4]),
    )
    result = px.fit(
        Induced(), None, 0, key=KEY, t0=-math.inf, ts=ts, data=counts, steps=30,
        n_paths=1024,
        observe=lambda t, xc, xd: px.noise.Binomial(xd, 0.5), train=["rest", "induced"],
    )  # fmt: skip
    found = design @ [result.model.rest, result.model.induced]
    assert stats.poisson.logpmf(counts, found).sum() > -best.fun - 1


@pytest.mark.long
def test_a_threshold_in_a_law_goes_by_differences():
    def observe(t, xc, xd, model):
        return px.noise.Binomial(1, jnp.where(xc > model.noise, 0.9, 0.1))

    def start(key):
        return jax.random.exponential(key), 0

    class Still(Arrivals):
        def flow(self, t, xc, xd):
            return 0 * xc

        def jump(self, t, xc, xd, channel, key):
            return xc, xd

    data = (np.arange(1000) < 500)[:, None]
    result = px.fit(
        Still(),
        start,
        key=KEY,
        ts=[0.1],
        data=data,
        observe=observe,
        train="noise",
        steps=40,
    )
    assert result.differenced == ("noise",)
    assert result.model.noise == pytest.approx(np.log(2), rel=0.05)


def test_a_function_is_reused_only_while_it_does_the_same():
    scale = [2.0]

    def made():
        return reused("fn", lambda x: scale[0] * x, operator.call, np.float32(1))

    first = made()
    assert made() is first
    scale[0] = 3.0
    assert made() is not first


def test_every_setting_survives_a_file_and_damage_is_named(tmp_path):
    path, method = tmp_path / "fit.npz", px.CHV(solver=diffrax.Dopri8(), rtol=1e-4)
    data = [
        px.Condition(LIGHT, change={"dose": 2.0}),
        px.Condition([[1, 2, 3], [4]], xc0=None, xd0=3),
    ]
    settings = {
        "loss": px.MMD(0.5),
        "method": method,
        "gradient": px.Differences(step=0.1),
    }
    result = fit_light(
        data=data, observe=None, steps=0, bounds={"rate": (0, 3)}, **settings
    )
    result.save(path)
    loaded = px.FitResult.load(path, like=Arrivals())
    for old, new in zip(
        result._setup.experiments, loaded._setup.experiments, strict=True
    ):
        assert jax.tree.structure(old.design) == jax.tree.structure(new.design)
        jax.tree.map(
            np.testing.assert_array_equal,
            (old.design, old.target),
            (new.design, new.target),
        )
        assert (type(old), old.paired) == (type(new), new.paired)
        assert getattr(old, "loss", None) == getattr(new, "loss", None)
    assert loaded.differenced == (
        "noise",
        "rate",
    ) and loaded.model.rate == pytest.approx(1)
    with pytest.raises(ValueError, match="not the model that was fitted"):
        px.FitResult.load(path, like=Induced())
    with np.load(path, allow_pickle=False) as file:
        arrays = dict(file)
    header = json.loads(str(arrays["header"])) | {"version": 99}
    np.savez(path, **arrays | {"header": json.dumps(header)})
    with pytest.raises(ValueError, match="Upgrade"):
        px.FitResult.load(path, like=Arrivals())
    path.write_bytes(path.read_bytes()[:-99])
    with pytest.raises(ValueError, match="damaged"):
        px.FitResult.load(path, like=Arrivals())


@pytest.mark.long
@pytest.mark.parametrize("is_saved_again", [False, True])
def test_a_stored_fit_of_version_1_opens(is_saved_again, tmp_path):
    path = pathlib.Path(__file__).parents[1] / "data/fit-v1.npz"
    if is_saved_again:  # without its `observe`
        bare, path = px.FitResult.load(path, like=Arrivals()), tmp_path / "again.npz"
        bare.save(path)
    result = px.FitResult.load(path, like=Arrivals(), observe=glow)
    assert exact(**result.parameters) > -BEST.fun - 0.5
    assert result.resume(2).losses.shape == (42,)


@pytest.mark.long
@pytest.mark.parametrize(
    ("truth", "n_cells", "key"),
    # On the second, two axes count as ridges, and the crest of one bends in the other.
    [((0.2, 10, 500), 5000, 0), ((2, 20, 200), 2000, 8)],
)
def test_a_bursting_gene_is_climbed_to_its_top_and_knows_how_near_it_is(
    truth, n_cells, key
):
    counts = TELEGRAPH["draw"](truth, n_cells, 11)
    with jax.enable_x64(False):
        result = TELEGRAPH["fit"](counts, key)
    gap = TELEGRAPH["shortfall"](result, counts, truth)
    assert gap < min(0.5, result.shortfall) and "of the maximum" in repr(result)


@pytest.mark.long
def test_a_sample_beyond_all_paths_is_named():
    data = LIGHT.copy()
    f = px.likelihood(Arrivals(), data=data, ts=TS, observe=glow)
    assert np.isfinite(f(Arrivals(), KEY))
    data[0, 0] = 200
    f = px.likelihood(Arrivals(), data=data, ts=TS, observe=glow)
    with pytest.warns(RuntimeWarning, match="beyond nearly all paths"):
        f(Arrivals(), KEY)


def test_copies_of_a_draw_stand_together_for_arviz():
    values = np.random.default_rng(0).permutation(np.arange(100).repeat(10))
    draws = px.Posterior({"k": values}, 100.0, 0.0).to_xarray().k.values[0]
    assert np.count_nonzero(np.diff(draws)) == 99
