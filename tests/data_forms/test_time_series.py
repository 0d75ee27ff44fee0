"""The same series in every form gives the same likelihood."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import KEY
from scipy import stats

import pdmpjax as px

TS, DOSES = np.array([0.5, 1.0, 3.0]), np.array([2.0, 4.0])
YS = np.array([[1.1, np.nan, 0.2], [2.5, 1.4, 0.1]])
WANTED = np.nan_to_num(stats.norm.logpdf(YS, DOSES[:, None] * np.exp(-TS), 0.3))
TABLE = pd.DataFrame(
    {
        "Cell": np.repeat([2, 10], 3),
        "week": np.tile(TS, 2),
        "Dose (mg)": np.repeat(DOSES, 3),
        "level": YS.ravel(),
        "notes": "fine",
    }
).iloc[[4, 0, 5, 2, 1, 3]]
NAMES = dict(by="cell", time="week", covariates=["Dose (mg)"])
GIVEN = dict(covariates={"dose": DOSES})


class Decay(px.PDMP):
    dose: float = 1.0

    def initial_state(self):
        return self.dose, None

    def flow(self, t, xc, xd):
        return -xc


def level(t, xc, xd):
    return {"level": px.noise.Normal(xc, 0.3)}


def terms(data, **more):
    run = px.particle_filter(
        Decay(), key=KEY, data=data, observe=level, n_particles=4, **more
    )
    return run.log_likelihoods


def test_every_form(tmp_path):
    TABLE.to_csv(tmp_path / "a.csv", sep=";", decimal=",", index=False)
    once = TABLE.assign(**{"Dose (mg)": TABLE["Dose (mg)"].where(TABLE.week == 0.5)})
    dataset = xr.Dataset(
        {"level": (("week", "cell"), YS.T), "Dose (mg)": ("cell", DOSES)},
        {"week": TS, "cell": [2, 10]},
    )
    for data in (
        px.TimeSeries(TABLE, **NAMES),
        px.TimeSeries(once.set_index(["Cell", "week"]), **NAMES),
        px.TimeSeries(TABLE.melt(["Cell", "week", "Dose (mg)"], "level"), **NAMES),
        px.TimeSeries(TABLE.to_dict("list"), **NAMES),
        px.TimeSeries(tmp_path / "a.csv", **NAMES),
        px.TimeSeries(dataset, **NAMES),
        px.TimeSeries(dataset.level, by="cell", time="week", **GIVEN),
        px.TimeSeries(YS[:, ::-1], ts=TS[::-1], **GIVEN),
        px.TimeSeries({"level": YS}, ts=np.tile(TS, (2, 1)), **GIVEN),
    ):
        np.testing.assert_allclose(terms(data), WANTED, atol=1e-4)
    ragged = px.TimeSeries([YS[0, ::2], YS[1]], ts=[TS[::2], TS], **GIVEN)
    np.testing.assert_allclose(terms(ragged).sum(1), WANTED.sum(1), atol=1e-4)
    twice = px.TimeSeries(pd.concat([TABLE, TABLE]), **NAMES)
    np.testing.assert_allclose(terms(twice), 2 * WANTED, atol=1e-4)
    assert twice.individuals.tolist() == [2, 10] and "2 individual" in repr(twice)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: px.TimeSeries(TABLE, by="cell"), "time=..."),
        (lambda: px.TimeSeries(TABLE, by="mouse", time="week"), "`by` names 'mouse'"),
        (
            lambda: px.TimeSeries(TABLE, time="week", covariates="Dose (mg)"),
            "by='Cell'",
        ),
        (lambda: px.TimeSeries(TABLE.assign(Cell=None), **NAMES), "its individual"),
        (lambda: px.TimeSeries(TABLE, ts=TS), "without `ts`"),
        (lambda: px.TimeSeries(YS), "Give `ts`"),
        (lambda: px.TimeSeries(YS, ts=[1, 2, 3, 4]), r"len\(ts\) = 4"),
        (lambda: px.TimeSeries(YS, ts=[1, np.nan, 3]), "Give each its time"),
        (lambda: px.TimeSeries(YS, ts=TS, covariates={"dose": [1.0]}), "each of the 2"),
        (lambda: terms(px.TimeSeries(YS.T, ts=TS)), "swap or add axes"),
        (lambda: terms(px.TimeSeries(YS, ts=TS), t0=0.7), "individual 0 begins at 0.5"),
        (lambda: terms(px.TimeSeries(YS, ts=TS, covariates={"age": DOSES})), "'age'"),
    ],
)
def test_mistakes_are_named(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        make()


def rows_of(text, path):
    path.write_text(text)
    run = px.particle_filter(
        Decay(), key=KEY, data=px.TimeSeries(path), observe=level, n_particles=4
    )
    return run.ts.tolist()


@pytest.mark.parametrize(
    "text",
    [
        "well,time,level\n# 1,1,2\n# a remark\n2,2,3\n",
        "# made by a script, in time\n# time,level\n1.0e+00,2.0\n2.0e+00,3.0\n",
        "# time level\n1.0 2.0\n2.0 3.0\n",
        '"time"\t"level"\n"7"\t1\t2\n"8"\t2\t3\n',
        'time,level,note\n1,2,"on two\nlines, at that"\n2,3,\n',
    ],
)
def test_files_of_other_tools_keep_every_row(text, tmp_path):
    assert rows_of(text, tmp_path / "a.csv") == [1, 2]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ('time,level,note\n1,2,a\n2,3,"late\n3,5,b\n', "line 3 .* a quote opens"),
        ('time,level,note\n1,2,"a\n2,3,b"\n3,5,b\n', "line 2 .* a quote opens"),
        ("time\tlevel\n0,5\t950\n1,5\t1.200\n", "decimal or in thousands"),
    ],
)
def test_a_file_that_could_be_misread_is_refused(text, words, tmp_path):
    with pytest.raises((TypeError, ValueError), match=words):
        rows_of(text, tmp_path / "a.csv")
