"""A result knows each path's own parameters, and what a later leg needs."""

import dataclasses
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, STANDARD_ERRORS, both_precisions
from scipy import stats

import pdmpjax as px

pytestmark = pytest.mark.long


class Infusion(px.PDMP):
    dose: float = 0.0
    volume: float = 1.0

    def initial_state(self):
        return 0.0, None

    def flow(self, t, xc, xd):
        return self.dose - xc

    def observables(self, t, xc, xd):
        return {"level": xc / self.volume}


def law(t, xc, xd):
    return {"y": px.noise.Normal(xc, 1.0)}


def patients(times=(1, 2), **covariates):
    table = {"id": [1, 1, 2, 2], "time": [*times] * 2, "y": [6, 9, 13, 17]}
    return px.TimeSeries(table, by="id", covariates=covariates)


def filtered(model):
    data = patients(dose=[10, 20], volume=[5, 4])
    return px.particle_filter(model, key=KEY, data=data, observe=law, n_particles=8)


def final(model, start, t1=30.0):
    paths = px.ensemble(model, key=KEY, start=start, t1=t1)
    return paths.variables(model, at="end")["level"][:2]


@both_precisions
def test_individuals_keep_their_covariates_from_leg_to_leg(tmp_path):
    run = filtered(Infusion())
    first = px.ensemble(Infusion(), key=KEY, start=run, t1=3.0)
    first.save(tmp_path / "first.npz")
    washed = px.ensemble(Infusion(dose=0.0), key=KEY, start=first, t1=4.0)
    copies = pickle.loads(pickle.dumps((Infusion(), run)))
    for model, start in (
        (Infusion(), first),
        (Infusion(), washed),
        (Infusion(), px.Solution.load(tmp_path / "first.npz")),
        (dataclasses.replace(Infusion()), first),
        copies,
    ):
        np.testing.assert_allclose(final(model, start), [2, 5], 1e-4)
    one = px.simulate(Infusion(), key=KEY, start=first.path(1), t1=30.0)
    assert one.variables(Infusion(), at="end")["level"] == pytest.approx(5, 1e-4)
    # Fewer paths than the start has are spread over it, each with its own dose.
    mean = px.expectation(
        lambda path: (path.xc_final > 15) == (path.xc[0] > 15),
        Infusion(),
        key=KEY,
        start=first,
        n_paths=7,
        t1=30.0,
        ts=[3.0],
    ).mean
    assert mean == 1
    at_two = np.array([10 / 5, 20 / 4]) * (1 - np.exp(-2))
    for found in (
        run.to_xarray(Infusion()).level.values,
        run.smooth(key=KEY, n_paths=2).variables(Infusion())["level"],
    ):
        np.testing.assert_allclose(found[:, 0, 1], at_two, 1e-4)
    later = px.particle_filter(
        Infusion(), key=KEY, start=run, data=patients((3, 4), dose=[5, 8]), observe=law
    )
    np.testing.assert_allclose(final(Infusion(), later), [1, 2], 1e-4)
    with pytest.raises(ValueError, match="does not have that of individual i"):
        lone = px.TimeSeries({"time": [5], "y": [9]})
        px.particle_filter(Infusion(), key=KEY, start=first, data=lone, observe=law)


@both_precisions
def test_a_forecast_can_set_a_covariate():
    run = filtered(Infusion())
    for dose, expected in (
        (0.0, [0, 0]),
        (40.0, [8, 10]),
        (px.PerPath(jnp.arange(16.0)), [0, 0.25]),
    ):
        np.testing.assert_allclose(final(Infusion(dose), run), expected, 1e-4, 1e-6)
    written_out = Infusion(0.0, 1.0)
    np.testing.assert_allclose(final(written_out, filtered(written_out)), [2, 5], 1e-4)


@both_precisions
def test_observables_of_a_sweep_use_each_paths_parameters(tmp_path):
    volumes = jnp.array([1.0, 10.0, 4.0])
    for model in (
        Infusion(1.0, px.PerPath(volumes)),
        px.PerPath(Infusion(jnp.ones(3), volumes)),
    ):
        paths = px.ensemble(model, key=KEY, n_paths=3, t1=30.0, ts=[29.0, 30.0])
        paths.save(tmp_path / "sweep.npz")
        for reader in (model, Infusion(1.0)):
            for each in (paths, px.Solution.load(tmp_path / "sweep.npz")):
                found = each.to_xarray(reader).level[:, 1]
                np.testing.assert_allclose(found, 1 / volumes, 1e-4)
            found = paths.path([2, 1]).variables(reader, at="end")["level"]
            np.testing.assert_allclose(found, [0.25, 0.1], 1e-4)


class Count(px.PDMP):
    rate: float = 2.0

    def rates(self, t, xc, xd):
        return self.rate

    def jump(self, t, xc, xd, channel, key):
        return xc, xd + 1


@both_precisions
def test_each_individual_goes_on_from_its_own_time():
    def gain(t, xc, xd, previous):
        return px.noise.Normal(xd - previous.xd - 2 * (t - previous.t), 1.0)

    run = {"key": KEY, "observe": gain, "n_particles": 20_000}
    data = px.TimeSeries([[0.0], [0.0]], ts=[[1.0], [5.0]])
    first = px.particle_filter(Count(), None, 0, data=data, **run)
    data = px.TimeSeries([[0.0], [0.0]], ts=[[2.0], [6.0]])
    second = px.particle_filter(Count(), start=first, data=data, **run)
    counts = np.arange(30)
    chances, weights = stats.poisson.pmf(counts, 2), stats.norm.pdf(counts - 2)
    exact = chances @ weights
    error = np.sqrt(2 * (chances @ weights**2 / exact**2 - 1) / 20_000)
    assert abs(second.log_likelihood - 2 * np.log(exact)) < STANDARD_ERRORS * error
    f = px.likelihood(Count(), start=first, data=data, observe=gain, n_paths=20_000)
    assert abs(f(Count(), KEY) - 2 * np.log(exact)) < STANDARD_ERRORS * error
    data = px.TimeSeries([[0.0], [0.0]], ts=[[2.0], [4.0]])
    with pytest.raises(ValueError, match="individual 1 begins at 4, and `start` has"):
        px.particle_filter(Count(), start=first, data=data, **run)


class Growth(px.PDMP):
    rate: float

    def flow(self, t, xc, xd):
        return self.rate * xc


class Boosted(Growth):
    factor: float
    added: float = 0.0

    def flow(self, t, xc, xd):
        return jnp.where(t < 10, self.rate, 0) * xc

    def scheduled_times(self):
        return jnp.arange(11.0, 21.0)

    def scheduled_jump(self, t, xc, xd, index, key):
        return xc * self.factor + self.added, xd


@both_precisions
def test_a_state_that_underflowed_is_not_taken_for_zero(tmp_path):
    rate = 80.0 if jnp.zeros(()).dtype == "float64" else 10.0
    run = {"key": KEY, "n_paths": 2}
    first = px.ensemble(Growth(-rate), px.PerPath([1.0, 0.0]), None, t1=10.0, **run)
    first.save(tmp_path / "first.npz")
    for start in (first, px.Solution.load(tmp_path / "first.npz")):
        second = px.ensemble(Growth(rate), start=start, t1=20.0, **run)
        np.testing.assert_allclose(second.xc_final, [1, 0], 1e-3)
    with pytest.raises(px.SimulationError, match="after it underflowed"):
        px.ensemble(Boosted(-rate, np.exp(rate)), 1.0, None, t1=21.0, **run)
    refilled = px.ensemble(Boosted(-rate, 10.0, 1.0), 1.0, None, t1=21.0, **run)
    np.testing.assert_allclose(refilled.xc_final, 1111111111, 1e-6)


def test_a_selection_of_jumps_has_no_likelihood(tmp_path):
    record = px.Record(only=lambda kind, channel: channel == 1)
    model = px.catalog.SIR()
    path = px.simulate(model, key=KEY, t1=20.0, save_jumps=record)
    path.save(tmp_path / "path.npz")
    for each in (path, px.Solution.load(tmp_path / "path.npz")):
        with pytest.raises(ValueError, match="leaves out jumps"):
            px.log_likelihood(model, jumps=each.jumps, t1=20.0)
