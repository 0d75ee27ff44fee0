"""What a user might pickle. Run under a release, it writes that release's archive:

python tests/pickled.py tests/data/pickles-RELEASE.zip
"""

import pathlib
import pickle
import sys
import tempfile
import warnings
import zipfile

import jax
import jax.numpy as jnp
import numpy as np

import pdmpjax as px

RELEASE_2, RELEASE_3 = hasattr(px, "noise"), hasattr(px, "TimeSeries")
RELEASE_4 = hasattr(px, "Events")
TS = [1.0, 2.0]
COUNTS = np.random.default_rng(0).poisson([3, 6], (200, 2))
# Arrivals that are all taken away at t = 1.5.
SBML = """<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>
<listOfCompartments><compartment id="c" size="1"/></listOfCompartments>
<listOfSpecies><species id="X" compartment="c" initialAmount="0"/></listOfSpecies>
<listOfReactions><reaction id="r" reversible="false">
<listOfProducts><speciesReference species="X"/></listOfProducts>
<kineticLaw><math {0}><cn>3</cn></math></kineticLaw></reaction></listOfReactions>
<listOfEvents><event><trigger><math {0}><apply><geq/>
<csymbol definitionURL="http://www.sbml.org/sbml/symbols/time">t</csymbol><cn>1.5</cn>
</apply></math></trigger><listOfEventAssignments><eventAssignment variable="X">
<math {0}><cn>0</cn></math></eventAssignment></listOfEventAssignments></event>
</listOfEvents></model></sbml>""".format('xmlns="http://www.w3.org/1998/Math/MathML"')


class Counting(px.PDMP):
    rate: float = 1.0

    def initial_state(self):
        return None, 0

    def rates(self, t, xc, xd):
        return self.rate

    def jump(self, t, xc, xd, channel, key):
        return xc, xd + 1


def count(t, xc, xd):
    return xd


def seen(t, xc, xd):
    return px.noise.Binomial(2 * xd, 0.5)


def pair(t, xc, xd):
    return jnp.stack([xd, xd])


def is_few(xd):
    return xd < 3


def births(t, x, p):
    return p["k"]


def steady(t, xc, xd):
    return 3.0


def stock(t, xc, xd):
    return px.noise.Poisson(xd.counts[0] + 1.0)


def voltage(t, xc, xd):
    return px.noise.Normal(xc.sum(), 9.0)


def total(path):
    return path.xd_final


def settings():
    found = [
        px.CHV(solver=px.AutoStiff(), rtol=1e-4),
        px.Thinning(),
        px.EventLocation(),
        px.Mixed(is_few),
        px.EnergyDistance(),
        px.MMD(),
        px.Moments(3),
        px.Pathwise(),
        px.PerPath(jnp.arange(3.0)),
    ]
    return [*found, px.Differences(step=0.2)] if RELEASE_2 else found


def results(folder):
    key = jax.random.key(0)

    def fit(data=COUNTS, observe=count, **more):
        options = dict(key=key, ts=TS, steps=5, n_paths=256, progress=False)
        return px.fit(Counting(), data=data, observe=observe, **options | more)

    (folder / "x.xml").write_text(SBML)
    bins = [np.bincount(column, minlength=20) for column in COUNTS.T]
    twice = np.stack([COUNTS, COUNTS], -1)
    found = {
        "settings": settings(),
        "network": px.read_sbml(folder / "x.xml"),
        "paths": px.ensemble(Counting(), key=key, n_paths=4, ts=TS, t1=2.0),
        "fit": fit(),
        "fit of bins": fit(px.Histogram(np.arange(21) - 0.5, bins)),
        "fit of moments": fit(loss=px.Moments(), t0=-1.0, ts=[0.0, 1.0]),
        "fit of pairs": fit([px.Condition(twice)] * 2, pair, loss=px.MMD()),
        "uncertainty": fit(steps=150).uncertainty(key=key, n_paths=4096),
    }
    if RELEASE_2:
        found["fit by likelihood"] = fit(observe=seen)
        found["fit"].save(folder / "fit.npz")
        found["without code"] = px.FitResult.load(folder / "fit.npz", like=Counting())
        found["filter"] = px.particle_filter(
            Counting(3.0), key=key, ts=TS, data=COUNTS[0], observe=seen, n_particles=64
        )
    found |= since_release_3(folder, key, fit) if RELEASE_3 else {}
    return found | (since_release_4(key) if RELEASE_4 else {})


def since_release_3(folder, key, fit):
    def filtered(model, data=COUNTS[0], **more):
        options = dict(key=key, observe=seen, n_particles=64, resumable=True)
        return px.particle_filter(model, data=data, **options | more)

    reaction, run = px.networks.Reaction, dict(key=key, n_paths=64, t1=2.0)
    series = px.TimeSeries(np.cumsum(COUNTS[:8, :1].repeat(2, 1), 1), ts=TS)
    settled = fit(observe=seen, steps=60)
    delayed = px.networks.Network(
        [
            reaction("-> A", births, delay=0.5),
            reaction("A ->", px.networks.MichaelisMenten("A", maximum=1.0, half=2.0)),
            reaction("-> B", px.networks.Hill("A", maximum=1.0, half=2.0, n=2)),
        ],
        species={"A": 0, "B": 0},
        parameters={"k": 3.0},
    )
    with_event = px.read_sbml(folder / "x.xml")
    return {
        "catalog": [getattr(px.catalog, name)() for name in px.catalog.__all__],
        "functions": px.from_functions(rates=steady, stoichiometry=[1]),
        "delayed network": delayed,
        "laws": [px.noise.Poisson(2.0), px.noise.Normal(0.0, 1.0)],
        "record": px.ensemble(Counting(), save_jumps=px.Record(states=False), **run),
        "paused": px.ensemble(delayed, resumable=True, **run),
        "paused event": px.ensemble(with_event, resumable=True, **run),
        "estimate": px.expectation(total, Counting(), **run),
        "summary": px.summarize(total, Counting(), quantiles=[0.5], **run),
        "probability": px.probability(
            Counting(), key=key, score=count, level=6, t1=1.0, n_examples=2
        ),
        "series": series,
        "filter of series": filtered(Counting(3.0), series),
        "filter with an event": filtered(with_event, ts=TS, observe=stock),
        "filter with a flow": filtered(
            px.catalog.IntegrateAndFire(), ts=TS, observe=voltage
        ),
        "fit of series": fit(series, seen, ts=None),
        "fit with effects": fit(series, seen, ts=None, vary=["rate"]),
        "fit from a start": fit(
            ts=[3.0, 4.0], start=px.ensemble(Counting(), resumable=True, **run)
        ),
        "profile": settled.profile("rate", key=key, n_paths=4096, progress=False),
        "posterior": settled.posterior(key=key, n_draws=200, progress=False),
    }


def since_release_4(key):
    events = px.Events([[0.5, 1.0, 2.5], [1.5]], t1=[3.0, 2.0])
    run = dict(key=key, n_paths=4, ts=TS, t1=2.0, integrate=count, highest=count)
    return {
        "events": events,
        "fit of events": px.fit(Counting(), key=key, data=events, steps=5),
        "integrals": px.ensemble(Counting(), **run),
        "censored": px.noise.Censored(px.noise.Normal(0.0, 1.0), low=0.0),
    }


if __name__ == "__main__":
    import pickled  # so that the pickles name this module, and not __main__

    warnings.simplefilter("ignore")
    with (
        tempfile.TemporaryDirectory() as folder,
        zipfile.ZipFile(sys.argv[1], "x", zipfile.ZIP_DEFLATED) as archive,
    ):
        for name, value in pickled.results(pathlib.Path(folder)).items():
            archive.writestr(name, pickle.dumps(value))
