"""Workloads at the size that people work at."""

import itertools
import pathlib
import tempfile
import warnings

import diffrax
import jax
import jax.numpy as jnp
import libsbml
import numpy as np
from networks import partners, random_network
from workloads import CORES, HODGKIN_HUXLEY, Workload, in_turns, table, timed

import pdmpjax as px

STIFF = px.CHV(solver=diffrax.Kvaerno5(), rtol=1e-6, atol=1e-12)
SWITCHES = 10  # on a path of a stiff network, on average


class Robertson(px.PDMP):
    """Robertson's three reactions, drained, and fed while a switch is on."""

    def initial_state(self):
        return jnp.array([1.0, 0.0, 0.0]), jnp.array(0)

    def flow(self, t, xc, xd):
        a, b, c = xc
        first, second = 0.04 * a - 1e4 * b * c, 3e7 * b * b
        return jnp.array([0.1 * xd - first, first - second, second]) - 0.1 * xc

    def rates(self, t, xc, xd):
        return jnp.array([0.05 + 0.1 * xc[0]])

    def jump(self, t, xc, xd, channel, key):
        return xc, 1 - xd


def workloads():
    """One at a time, since a large network takes seconds to build."""
    yield Workload(
        "stiff", Robertson(), 4096, n_jumps=20, peer="cvode", more={"method": STIFF}
    )
    for size in (100, 1000, 10_000):
        yield Workload(
            f"{size:,} reactions",
            random_network(size),
            64,
            n_jumps=50_000,
            peer="dependency_graph",
            tables={"partners": partners(size // 5)},
        )
    yield HODGKIN_HUXLEY
    raster = {"save_jumps": px.Record(states=False, size=4096)}
    yield Workload("neurons", px.catalog.Neurons(), 32, t1=2, more=raster)


class FarWall(px.catalog.MorrisLecar):
    def boundaries(self, t, xc, xd):
        return jnp.array([5 - xc])

    def boundary_jump(self, t, xc, xd, index, key):
        return xc, xd


def with_and_without():
    """Pairs of workloads that differ in one feature."""
    neuron, gene = px.catalog.MorrisLecar(), px.catalog.Gene()
    yield [Workload("a far boundary", x, 4096, t1=350) for x in (FarWall(), neuron)]
    yield [Workload("1,000 saves", gene, 16_384, t1=25, n_saves=n) for n in (1000, 0)]


class Rod(px.PDMP):
    """The heat equation on 1,000 points, with a heater at one end that switches."""

    def initial_state(self):
        return jnp.sin(jnp.pi * jnp.arange(1, 1001) / 1001), jnp.array(1)

    def flow(self, t, xc, xd):
        ends = jnp.concatenate([xd[None], xc, jnp.zeros(1)])
        return 1001**2 * (ends[2:] - 2 * xc + ends[:-2])

    def rates(self, t, xc, xd):
        return 1 + xc[500]

    def jump(self, t, xc, xd, channel, key):
        return xc, 1 - xd


def heat_equation():
    """At the defaults, so the first call compiles twice: the flow proves stiff."""
    options = dict(key=jax.random.key(0), n_paths=2, t1=1.0, progress=False)
    _, later, more = timed(lambda: px.ensemble(Rod(), **options), 1)
    row = (
        "heat equation on 1,000 points, two paths",
        f"{later + more:.1f}",
        f"{later:.1f}",
    )
    return table(["run", "first call, s", "later, s"], [row])


def with_switch(file, rate):
    """The file's text, with a switch that makes every other reaction half as fast
    again while it is on. It turns on and off at this rate."""
    document = libsbml.readSBML(file)
    model = document.getModel()
    for reaction in list(model.getListOfReactions())[::2]:
        law = reaction.getKineticLaw()
        faster = libsbml.parseL3Formula("law * (1 + is_on / 2)")
        faster.replaceChild(0, law.getMath().deepCopy())
        law.setMath(faster)
    switch = model.createSpecies()
    switch.setId("is_on")
    switch.setCompartment(model.getCompartment(0).getId())
    switch.setInitialAmount(0)
    switch.setHasOnlySubstanceUnits(True)
    for name, law in (("turn_on", "1 - is_on"), ("turn_off", "is_on")):
        reaction = model.createReaction()
        reaction.setId(name)
        reaction.setReversible(False)
        side = reaction.createProduct if name == "turn_on" else reaction.createReactant
        side().setSpecies("is_on")
        reaction.createKineticLaw().setMath(libsbml.parseL3Formula(f"{rate} * ({law})"))
    return libsbml.writeSBMLToString(document)


def by_cvode(file, t1, names, n_paths):
    """The rate is constant, so the peer is told the times of the jumps."""
    import roadrunner

    peer, random = roadrunner.RoadRunner(with_switch(file, 0)), np.random.default_rng(0)
    peer.integrator.relative_tolerance = STIFF.rtol
    peer.integrator.absolute_tolerance = STIFF.atol

    def path():
        peer.reset()
        times = np.r_[0, np.sort(random.uniform(0, t1, random.poisson(SWITCHES))), t1]
        for k, span in enumerate(itertools.pairwise(times)):
            peer["is_on"] = k % 2
            peer.simulate(*span, 2)
        return [peer[name] for name in names]

    return lambda: np.array([path() for _ in range(n_paths)])


def stiff_network(file, t1, n_paths=64):
    """A row for an SBML file with a switch, beside the CVODE of libroadrunner."""
    t1 = float(t1)
    with (
        tempfile.TemporaryDirectory() as folder,
        warnings.catch_warnings(action="ignore"),
    ):
        names = px.read_sbml(file, continuous="all").continuous
        (copy := pathlib.Path(folder, "x.xml")).write_text(
            with_switch(file, SWITCHES / t1)
        )
        model = px.read_sbml(copy, continuous=names)
    options = dict(n_paths=n_paths, t1=t1, method=STIFF, progress=False)
    runs = {
        "ours": lambda: px.ensemble(model, key=jax.random.key(0), **options),
        "peer": by_cvode(file, t1, model.continuous, n_paths),
    }
    (paths, ours, compiling), (expected, theirs, _) = in_turns(runs).values()
    keys = jax.random.split(jax.random.key(0), 8)
    alone = timed(
        lambda: [px.simulate(model, key=x, t1=t1, method=STIFF) for x in keys]
    )
    found = np.asarray(paths.xc_final)
    errors = np.sqrt((found.var(0) + expected.var(0)) / n_paths)
    errors += 1e-3 * np.abs(expected).max(0) + 100 * STIFF.atol
    if np.any(np.abs(found.mean(0) - expected.mean(0)) > 4.5 * errors):
        raise AssertionError(f"CVODE draws another law on {file}.")
    return (
        pathlib.Path(file).stem,
        len(model.continuous),
        f"{t1:g}",
        f"{1e3 * ours * CORES / n_paths:.1f}",
        f"{theirs / (ours * CORES):.2f}",
        f"{compiling:.1f}",
        f"{theirs / n_paths / (alone[1] / len(keys)):.2f}",
    )
