"""Fits of recorded events, against likelihoods in closed form."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import KEY, both_precisions
from scipy import optimize, stats

import pdmpjax as px


class Part(px.PDMP):
    """It wears out by a Weibull law, or suffers a shock."""

    shape: float = 1.5
    shock: float = 0.2
    load: float = 1.0

    def initial_state(self):
        return None, False

    def rates(self, t, xc, xd):
        return jnp.array([self.load * self.shape * t ** (self.shape - 1), self.shock])

    def jump(self, t, xc, xd, channel, key):
        return xc, True

    def ends(self, t, xc, xd):
        return xd


def parts(count=400):
    random = np.random.default_rng(0)
    load, entry = (
        random.uniform(0.5, 2, count),
        random.uniform(0, 0.5, count).clip(0.2) - 0.2,
    )
    wear = np.sqrt(entry**2 + random.exponential(size=count) / load)
    shock, seen = entry + random.exponential(2, count), entry + 0.8
    time = np.minimum(wear, shock)
    cause = np.where(wear < shock, "wear", "shock")
    failed, cause = (
        np.where(time < seen, time, np.nan),
        np.where(time < seen, cause, ""),
    )
    columns = {"failed": failed, "cause": cause, "entry": entry, "load": load}
    return pd.DataFrame({"part": range(count), "seen": np.fmin(time, seen), **columns})


NAMES = {
    "by": "part",
    "channel": "cause",
    "channels": ["wear", "shock"],
    "t0": "entry",
    "covariates": ["load"],
}


def exact(p, table):
    shape, shock = p
    wear = table.load * shape * table.seen ** (shape - 1)
    rates = np.select([table.cause == "wear", table.cause == "shock"], [wear, shock], 1)
    hazard = table.load * (table.seen**shape - table.entry**shape)
    return np.sum(np.log(rates) - hazard - shock * (table.seen - table.entry))


@both_precisions
def test_late_entry_censoring_causes_and_covariates(tmp_path):
    table = parts()
    data = px.Events(table, time="failed", t1="seen", **NAMES)
    result = px.fit(Part(), key=KEY, data=data)
    top = optimize.minimize(lambda p: -exact(p, table), [2, 0.5], method="Nelder-Mead")
    found = float(result.model.shape), float(result.model.shock)
    assert -top.fun - exact(found, table) < 0.01
    assert result.log_likelihood(key=KEY).mean == pytest.approx(-top.fun, abs=0.03)
    error = found[1] / np.sqrt(np.sum(table.cause == "shock"))
    assert result.uncertainty(key=KEY).stderr["shock"] == pytest.approx(error, 0.05)
    result.save(tmp_path / "fit.npz")
    for again in (
        px.FitResult.load(tmp_path / "fit.npz", like=Part()),
        pickle.loads(pickle.dumps(result)),
    ):
        assert again.resume(20).model.shape == pytest.approx(found[0], 0.01)


def test_every_form_of_a_table_gives_the_same_records(tmp_path):
    table = parts(20)
    table.to_csv(tmp_path / "a.csv", sep=";", decimal=",", na_rep=".", index=False)
    table.to_excel(tmp_path / "a.xlsx")
    forms = table, table[::-1], dict(table), tmp_path / "a.csv", tmp_path / "a.xlsx"
    found = [px.Events(x, time="failed", t1="seen", **NAMES) for x in forms]
    status = table.assign(status=table.failed.notna()).drop(columns="failed")
    found.append(px.Events(status, time="seen", observed="status", **NAMES))
    for each in found:
        np.testing.assert_allclose(each.ts[:, 0], table.seen)
        codes = table.cause.map({"wear": 0, "shock": 1, "": -1})
        np.testing.assert_array_equal(each._records.values["codes"], codes)
    with pytest.raises(ValueError, match="`observed`"):
        px.Events(status, time="seen", **NAMES)
    (tmp_path / "spikes.txt").write_text("Time (s)\n0.5\n1.25\n")
    assert px.Events(tmp_path / "spikes.txt").ts.tolist() == [0.5, 1.25]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"channel": None}, "needs `channel`"),
        ({"channels": None}, "No channel is named"),
        ({"t1": 0.01}, "after its end|before t0"),
        ({"t1": None}, "no event and no end"),
        ({"by": None}, "one value for each individual"),
    ],
)
def test_mistakes_are_named(changes, words):
    with pytest.raises((TypeError, ValueError), match=words):
        own = {"time": "failed", "t1": "seen"} | NAMES | changes
        px.fit(Part(), key=KEY, data=px.Events(parts(20), **own), steps=0)


class Hawkes(px.PDMP):
    base: float = 1.0
    gain: float = 0.5

    def initial_state(self):
        return 0.0, None

    def flow(self, t, xc, xd):
        return -xc

    def rates(self, t, xc, xd):
        return self.base + xc

    def jump(self, t, xc, xd, channel, key):
        return xc + self.gain, xd


def test_each_event_makes_its_jump_even_at_one_time():
    records = [np.array([0.5, 1.0, 1.0, 2.5]), np.zeros(0), np.array([3.0])]
    f = px.likelihood(Hawkes(), data=px.Events(records, t1=3.0))

    def closed(p):
        total = 0
        for ts in records:
            felt = np.tril(np.exp(ts - ts[:, None]), -1).sum(1)
            total += jnp.log(p[0] + p[1] * felt).sum()
            total -= 3 * p[0] + p[1] * (1 - np.exp(ts - 3)).sum()
        return total

    p = jnp.array([1.2, 0.4])
    found = jax.jit(jax.value_and_grad(lambda p: f(Hawkes(*p), KEY)))(p)
    np.testing.assert_allclose(
        np.hstack(found), np.hstack(jax.value_and_grad(closed)(p)), 1e-3
    )


@pytest.mark.long
def test_one_long_record_with_its_check_and_its_profile():
    path = px.simulate(Hawkes(), key=KEY, t1=400.0, save_jumps=True)
    data = px.Events(path.jumps.t, t1=400.0)
    result = px.fit(Hawkes(2.0, 0.2), key=KEY, data=data)
    low, high = result.profile("gain", key=KEY).interval(0.995)
    assert low < 0.5 < high < low + 0.4
    waits, is_event = result.rescaled_waits(key=KEY)
    assert stats.kstest(waits[is_event], "expon").pvalue > 1e-3
    assert waits.sum() == pytest.approx(int(path.n_jumps), 0.01)
    assert px.plot.fit(result).lines


class Clicks(px.PDMP):
    rate: float = 1.0

    def rates(self, t, xc, xd):
        return self.rate * xd

    def jump(self, t, xc, xd, channel, key):
        return xc, jax.random.exponential(key)


@pytest.mark.long
def test_a_random_jump_is_averaged_over_only_if_something_follows():
    last = px.likelihood(Clicks(), None, 1.0, data=px.Events([2.0]))
    assert last(Clicks(), KEY) == pytest.approx(-2, 1e-5)
    more = px.likelihood(
        Clicks(), None, 1.0, data=px.Events([2.0], t1=3.0), n_paths=2**14
    )
    # The estimate of E exp(-x) = 1/2 has a relative error of 0.58 / 128.
    assert more(Clicks(), KEY) == pytest.approx(-2 - np.log(2), abs=4.5 * 0.58 / 128)


class Steady(px.PDMP):
    rate: float = 1.0

    def rates(self, t, xc, xd):
        return self.rate

    def jump(self, t, xc, xd, channel, key):
        return xc, xd + 1


@pytest.mark.long
def test_a_frailty_is_fitted():
    random = np.random.default_rng(0)
    counts = random.poisson(4 * random.lognormal(0.5, 0.6, 150))
    data = px.Events([random.uniform(0, 4, n) for n in counts], t1=4.0)
    result = px.fit(Steady(), None, 0, key=KEY, data=data, vary=["rate"])
    nodes, weights = np.polynomial.hermite_e.hermegauss(80)

    def loss(p):
        means = 4 * np.exp(p[0] + p[1] * nodes)
        return -np.log(stats.poisson.pmf(counts[:, None], means) @ weights).sum()

    found = np.log(result.model.rate), result.spread["rate"]
    assert loss(found) - optimize.minimize(loss, [0.5, 0.6]).fun < 0.5
    assert len(result.rescaled_waits(key=KEY)[0]) == counts.sum() + 150


@pytest.mark.long
def test_records_in_several_cohorts_keep_their_order(monkeypatch):
    class Constant(px.PDMP):
        rate: float = 1.0

        def rates(self, t, xc, xd):
            return self.rate

        def jump(self, t, xc, xd, channel, key):
            return xc, xd + 1

    monkeypatch.setattr("pdmpjax._inference.data.panel._SMALL_PANEL", 0)
    random = np.random.default_rng(0)
    waits = [random.exponential(0.5, n) for n in [2] * 20 + [100] + [1] * 20]
    data = px.Events([x.cumsum() for x in waits])
    result, waits = px.fit(Constant(), None, 0, key=KEY, data=data), np.hstack(waits)
    assert len(result._setup.experiments[0].cohorts) == 2
    np.testing.assert_allclose(result.model.rate, 1 / waits.mean(), 2e-3)
    rescaled, _ = result.rescaled_waits(key=KEY)
    np.testing.assert_allclose(rescaled, result.model.rate * waits, 1e-6)
