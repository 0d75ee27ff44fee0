"""Doses, troughs, limits of detection and covariates, as a study records them."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import KEY, assert_mean, both_precisions
from scipy import stats

import pdmpjax as px
from pdmpjax import noise


class Dosed(px.PDMP):
    when: jax.Array
    amounts: jax.Array
    inflow: float = 0.0
    strength: float = 1.0

    def initial_state(self):
        return 0.0, None

    def flow(self, t, xc, xd):
        return self.inflow + 0 * xc

    def scheduled_times(self):
        return self.when

    def scheduled_jump(self, t, xc, xd, index, key):
        return xc + self.strength * self.amounts[index], xd


MODEL = Dosed(np.array([0.0, 0.1 * 3 * 3]), np.array([1.0, 10.0]))


def observe(t, xc, xd):
    return noise.Normal(xc, 1.0)


def filtered(data, model=MODEL, observe=observe):
    return px.particle_filter(model, key=KEY, data=data, observe=observe, n_particles=2)


@both_precisions
def test_a_measurement_at_a_dose_says_which_side_it_sees():
    ts = [0.0, 0.9]
    for side, expected in ("before", [0, 1]), ("after", [1, 11]):
        run = filtered(px.TimeSeries([0.0, 0.0], ts=ts, side=side))
        np.testing.assert_allclose(run.xc[0], expected)
        assert px.simulate(MODEL, key=KEY, t1=2.0, start=run).xc_final == 11
    data = px.TimeSeries([np.nan, 0.0], ts=ts)
    with pytest.raises(ValueError, match=r"at t = 0.9 .* side="):
        filtered(data)
    with pytest.raises(ValueError, match="side="):
        px.fit(MODEL, key=KEY, data=data, observe=observe)
    px.fit(
        MODEL,
        key=KEY,
        data=data,
        observe=lambda t, xc, xd: noise.Normal(t, 1.0),
        steps=0,
    )


def test_each_has_its_own_start_and_a_covariate_holds_from_its_row():
    table = {
        "id": [1, 1, 1, 2, 2],
        "time": [0.5, 0.9, 2, 1, 3],
        "entry": [0, None, None, 0.5, 0.5],
        "inflow": [2, None, 7, 1, 4],
        "strength": [1, 3, 3, 1, 1],
        "y": [0] * 5,
    }
    data = px.TimeSeries(
        table, by="id", t0="entry", covariates=["inflow", "strength"], side="after"
    )
    run = filtered(data)
    expected = np.array([[2, 32.8, 35], [10.5, 12.5, np.nan]])
    np.testing.assert_allclose(run.xc[:, 0], expected, 1e-5)
    later = px.ensemble(MODEL, key=KEY, n_paths=2, t1=4.0, start=run)
    np.testing.assert_allclose(later.xc_final, [35 + 14, 12.5 + 4], 1e-5)
    own = {"observe": lambda t, xc, xd: noise.Normal(xc, 1e-4), "steps": 0}
    draws = px.fit(MODEL, key=KEY, data=data, **own).sample(key=KEY, n_paths=2)
    np.testing.assert_allclose(draws, expected, atol=1e-3)


class Tank(px.PDMP):
    brim: float = 1.0

    def initial_state(self):
        return 0.0, None

    def flow(self, t, xc, xd):
        return jnp.ones_like(xc)

    def boundaries(self, t, xc, xd):
        return self.brim - xc

    def boundary_jump(self, t, xc, xd, index, key):
        return 0 * xc, xd


def test_a_covariate_that_moves_a_boundary_past_the_state_fires_it():
    table = {"time": [1, 2, 2.25], "brim": [5, 1, 1], "y": [0] * 3}
    run = filtered(px.TimeSeries(table, covariates=["brim"]), Tank())
    assert run.xc[0, -1] == pytest.approx(0.25, 1e-3)


def test_schedules_of_different_lengths():
    own = {"when": [[0.0, 1.0], [0.5]], "amounts": [[1.0, 2.0], [4.0, np.nan]]}
    run = filtered(px.TimeSeries(np.zeros((2, 1)), ts=[3.0], covariates=own))
    np.testing.assert_allclose(run.xc[:, 0, 0], [3, 4])
    with pytest.raises(ValueError, match="missing values"):
        filtered(
            px.TimeSeries(
                np.zeros((2, 1)), ts=[3.0], covariates={"amounts": own["amounts"]}
            )
        )


@pytest.mark.parametrize(
    "text",
    [
        "ID,TIME,AMT,EVID,DV\n1,0,10,1,0\n1,1,0,0,7.5\n1,2,0,2,0\n",
        "#ID TIME DV AMT\n1 0 0 10\n1 1 7.5 .\n1 2 . .\n",
        "id,time,mdv,dv\n1,0,1,0\n1,1,0,7.5\n1,2,1,3\n",
    ],
)
def test_a_dose_is_no_measurement(text, tmp_path):
    (tmp_path / "study.csv").write_text(text)
    data = px.TimeSeries(tmp_path / "study.csv", by="id")
    result = px.fit(MODEL, key=KEY, data=data, observe=observe, steps=0)
    values = result.conditions[0].data._records.values
    np.testing.assert_array_equal(values, [np.nan, 7.5, np.nan])


def test_a_second_occasion_on_a_new_clock_is_refused():
    table = dict(id=[1] * 4, time=[0, 1, 0, 1], evid=[4, 0, 4, 0], dv=[0, 7, 0, 9])
    with pytest.raises(ValueError, match="resets the time for individual 1"):
        px.TimeSeries(table, by="id")
    assert len(px.TimeSeries(table | dict(id=[1, 1, 2, 2]), by="id").individuals) == 2


def test_ids_are_never_passed_over(tmp_path):
    table = pd.DataFrame(
        {"Subject": ["P2", "P10"] * 2, "time": [1, 1, 2, 2], "y": range(4)}
    )
    with pytest.raises(ValueError, match="by='Subject'"):
        px.TimeSeries(table)
    with pytest.raises(ValueError, match="order of the table"):
        px.TimeSeries(table, by="Subject", covariates={"inflow": [1, 2]})
    data = px.TimeSeries(
        table, by="Subject", covariates={"inflow": {"P2": 1, "P10": 2}}
    )
    assert data._records.covariates["inflow"].tolist() == [2, 1]

    def seen(t, xc, xd):
        return {"y": noise.Normal(xc, 1.0)}

    snapshots = px.fit(
        MODEL, key=KEY, data=table.iloc[[0, 1, 3, 2]], observe=seen, steps=0
    )
    assert snapshots.conditions[0].data["y"].tolist() == [[0, 2], [1, 3]]
    assert snapshots._setup.experiments[0].paired
    (tmp_path / "a.csv").write_text("id,time,y\n007,1,2\n7,1,3\n")
    assert px.TimeSeries(tmp_path / "a.csv", by="id").individuals.tolist() == [
        "007",
        "7",
    ]


@pytest.mark.parametrize(
    ("law", "truth"),
    [
        (noise.Normal(3.0, 2.0), stats.norm(3, 2)),
        (noise.LogNormal(1.0, 0.5), stats.lognorm(0.5, scale=np.e)),
        (noise.Poisson(3.0), stats.poisson(3)),
        (noise.Poisson(0.01), stats.poisson(0.01)),
        (noise.NegativeBinomial(3.0, 2.0), stats.nbinom(2, 0.4)),
        (noise.Binomial(8, 0.4), stats.binom(8, 0.4)),
    ],
)
def test_a_censored_law_has_the_mass_of_its_tails(law, truth):
    censored, inner = (
        noise.Censored(law, low=1, high=5),
        getattr(truth, "logpmf", None) or truth.logpdf,
    )
    low, high = truth.logcdf(1), truth.logsf(5 - 1e-9)
    found = censored.log_prob(jnp.array([0, 1, 3, 5, 9]))
    np.testing.assert_allclose(found, [low, low, inner(3), high, high], 1e-4, 1e-6)
    draws = jax.vmap(censored.sample)(jax.random.split(KEY, 4000))
    assert draws.min() >= 1 and draws.max() <= 5
    if np.exp(high) > 1e-3:
        assert_mean(draws == 5, np.exp(high))
