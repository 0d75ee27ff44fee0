"""Random flows and rates are right or fail by name, and few fail.

Each example compiles a few random shapes, and runs each at many places and scales. To
try thousands of models, run this file as a script.
"""

import collections
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from expressions import FUNCTIONS, GRID, REACH, random_feature
from helpers import KEY, seeded
from jax import lax
from scipy.integrate import solve_ivp

import pdmpjax as px


class Shaped(px.PDMP):
    """A feature of the time or of x[0], as the flow of x[1] or squared as the rate."""

    p: dict
    shapes: tuple = eqx.field(static=True)

    def value(self, t, xc):
        x = jnp.where(self.p["of_time"], t, xc[0])
        u = (x - self.p["centre"]) / self.p["width"]
        return lax.switch(self.p["which"], self.shapes, u)

    def flow(self, t, xc, xd):
        return [1, jnp.where(self.p["as_rate"], 0, self.value(t, xc) / self.p["width"])]

    def rates(self, t, xc, xd):
        own = self.p["as_rate"] * self.p["height"] * self.value(t, xc) ** 2
        return own + self.p["n_others"] / self.p["end"]

    def jump(self, t, xc, xd, channel, key):
        return xc, xd

    def scheduled_times(self):
        return [self.p["end"]]

    def scheduled_jump(self, t, xc, xd, index, key):
        return xc, True

    def ends(self, t, xc, xd):
        return xd


def tally(counts, kind, labels, status, is_right):
    for label, code, right in zip(labels, np.asarray(status), is_right, strict=True):
        verdict = px.Status(code).name if code else "right" if right else "wrong"
        counts[kind, verdict] += 1
        if verdict != "right":
            print(kind, verdict, label)


def try_features(counts, rng, x64, names, n_each, with_gradients, n_others=0):
    """With `n_others` jumps of a steady rate beside it, a feature meets short steps."""
    features = [random_feature(rng, name) for name in names]
    size, shapes = n_each * len(features), tuple(x.fn for x in features)
    end, which = 10 ** rng.uniform(-6, 6, size), np.arange(size) % len(features)
    p = {
        "end": end,
        "centre": end * rng.uniform(0.3, 0.8, size),
        "width": end
        * 10 ** rng.uniform(np.log10(1 / REACH if x64 else 2e-3), -2, size),
        "which": which,
        "n_others": np.full(size, float(n_others)),
        "of_time": rng.random(size) < 0.5,
        "as_rate": rng.random(size) < 0.5,
    }
    labels = [
        (features[k].name, x64, {n: x[i] for n, x in p.items()})
        for i, k in enumerate(which)
    ]

    def integral(name, end):
        ends = (np.array([0 * end, end]) - p["centre"]) / p["width"]
        each = (
            np.interp(ends[:, i], GRID, getattr(features[k], name))
            for i, k in enumerate(which)
        )
        return np.array([b - a for a, b in each])

    # The whole hazard is 1, so the first draw is met and the second is not.
    p["height"] = 1 / (p["width"] * integral("area_of_square", end))
    margin, scale = 2e-3 if x64 else 1e-2, integral("area_of_size", end)
    draws, n_met = [1 - margin, 2 * margin, 9], 2
    if n_others:  # Each draw is 1, so the jumps count the hazard to within the margin.
        p["height"] /= margin
        n_met = n_others + round(1 / margin)
        draws = np.ones(2 * n_met)
    with jax.enable_x64(x64):
        model = Shaped(px.PerPath(p), shapes)
        options = dict(key=KEY, t1=1e7, throw=False)
        paths = px.ensemble(
            model, [0.0, 0.0], False, n_paths=size, exponentials=draws, **options
        )
    is_near = (
        np.abs(np.asarray(paths.xc_final[:, 1]) - integral("area", end))
        < margin * scale
    )
    is_counted = np.abs(paths.n_jumps - n_met - 0.5 * bool(n_others)) < 1 + bool(
        n_others
    )
    is_right = np.where(p["as_rate"], is_counted, is_near)
    tally(counts, "law", labels, paths.status, is_right)
    if not with_gradients:
        return

    # A flow ends inside its feature, and a rate at half of its hazard. Moving the
    # centre is then the same as moving that end.
    u = rng.uniform(-1.5, 1.5, size)
    p["end"] = np.where(p["as_rate"], end, p["centre"] + u * p["width"])

    def slope(p):
        def run(centre):
            model, own = (
                Shaped(p | {"centre": centre}, shapes),
                dict(n_jumps=1, exponentials=[0.5, 9]),
            )
            path = px.simulate(
                model, [0.0, 0.0], False, gradient=px.Pathwise(), **own, **options
            )
            return jnp.where(
                p["as_rate"], path.t_final / p["width"], path.xc_final[1]
            ), path.status

        return jax.jvp(run, (p["centre"],), (p["width"],), has_aux=True)[1:]

    with jax.enable_x64(x64):
        found, status = jax.vmap(slope)(jax.tree.map(jnp.asarray, p))
    with jax.enable_x64(True):
        at = jax.jit(jax.vmap(lambda k, u: lax.switch(k, shapes, u)))
        first, last = (
            np.asarray(at(which, -p["centre"] / p["width"])),
            np.asarray(at(which, u)),
        )
        half = [
            np.interp(
                0.5 / (p["height"] * p["width"])[i]
                + np.interp(
                    -(p["centre"] / p["width"])[i], GRID, features[k].area_of_square
                ),
                features[k].area_of_square,
                GRID,
            )
            for i, k in enumerate(which)
        ]
        middle = np.asarray(at(which, np.array(half)))
    wanted = np.where(p["as_rate"], 1, first - last)
    # Where the rate is near zero at half of the hazard, the jump's time has no slope.
    is_flat = p["as_rate"] & (middle**2 * p["height"] * p["width"] < 0.05)
    is_right = np.abs(found - wanted) < 5 * margin * np.where(
        p["as_rate"], 1, scale + abs(last)
    )
    keep = np.flatnonzero(~is_flat)
    tally(
        counts,
        "gradient",
        [labels[i] for i in keep],
        status[keep],
        np.asarray(is_right)[keep],
    )


# Uptake for each unit of the consumer x, at a resource s, with its half-saturation k.
LAWS = {
    "Michaelis-Menten": lambda s, x, k, xp: s / (k + s),
    "Haldane": lambda s, x, k, xp: s / (k + s + s * s / 3),
    "Holling III": lambda s, x, k, xp: s * s / (k * k + s * s),
    "Hill": lambda s, x, k, xp: (
        xp.abs(s / k) ** 1.5 / (1 + xp.abs(s / k) ** 1.5) * xp.sign(s)
    ),
    "Beddington": lambda s, x, k, xp: s / (k + s + k * x),
    "Contois": lambda s, x, k, xp: s / (k * x + s),
    "Ivlev": lambda s, x, k, xp: -xp.expm1(-s / k),
    "Blackman": lambda s, x, k, xp: xp.minimum(s / k, 1),
    "Jassby-Platt": lambda s, x, k, xp: xp.tanh(s / k),
    "Smith": lambda s, x, k, xp: s / xp.sqrt(k * k + s * s),
    "tight binding": lambda s, x, k, xp: (
        2 * s / (s + k + k + xp.sqrt(s * s + 4 * k * k))
    ),
}


def culture(law, y, k, feed, xp):
    uptake = law(y[0], y[1], k, xp) * y[1]
    return xp.array([feed - uptake, 0.5 * uptake - 0.1 * y[1]])


class Culture(px.PDMP):
    p: dict

    def flow(self, t, xc, xd):
        p, laws = self.p, LAWS.values()
        flows = [
            lambda y, law=law: culture(law, y, p["k"], p["feed"], jnp) for law in laws
        ]
        return p["unit"] * p["speed"] * lax.switch(p["which"], flows, xc / p["unit"])

    def rates(self, t, xc, xd):
        return 0.2 * self.p["speed"]

    def jump(self, t, xc, xd, channel, key):
        return xc, xd + 1


def try_laws(counts, rng, x64, size):
    """Batch cultures that run dry, and fed ones that live near their pole."""
    p = {
        "which": rng.integers(len(LAWS), size=size),
        "k": 10 ** rng.uniform(-7, 0, size),
        "feed": np.where(rng.random(size) < 0.5, 0, 10 ** rng.uniform(-3, -1, size)),
        "unit": 10 ** rng.uniform(-9, 9, size),
        "speed": 10 ** rng.uniform(0, 1.3, size),
    }
    start = np.stack([np.ones(size), 10 ** rng.uniform(-1, 0, size)], 1)
    with jax.enable_x64(x64):
        first = px.PerPath(start * p["unit"][:, None])
        paths = px.ensemble(
            Culture(px.PerPath(p)), first, 0, key=KEY, n_paths=size, t1=1.0, throw=False
        )

    def solved(i):
        law = list(LAWS.values())[p["which"][i]]

        def field(t, y):  # the resource is never below zero
            return culture(law, np.maximum(y, 0), p["k"][i], p["feed"][i], np)

        span, own = (0, p["speed"][i]), dict(rtol=1e-8, atol=1e-4 * p["k"][i])
        return solve_ivp(field, span, start[i], "LSODA", **own).y[:, -1]

    found = np.asarray(paths.xc_final) / p["unit"][:, None]
    wanted = np.array([solved(i) for i in range(size)])
    is_right = (np.abs(found - wanted) < 2e-3 * (np.abs(wanted) + 0.1)).all(1)
    labels = [
        (list(LAWS)[k], x64, {n: x[i] for n, x in p.items()}, found[i], wanted[i])
        for i, k in enumerate(p["which"])
    ]
    tally(counts, "kinetics", labels, paths.status, is_right)


def assert_closed(counts):
    n_right = sum(n for (_, verdict), n in counts.items() if verdict == "right")
    assert not [key for key in counts if key[1] == "wrong"], counts
    assert n_right >= 0.98 * counts.total(), counts


@pytest.mark.long
@pytest.mark.parametrize(("x64", "with_gradients"), [(False, False), (True, True)])
@seeded(1)
def test_random_features_match_quadrature(x64, with_gradients, seed):
    counts, rng = (
        collections.Counter(),
        np.random.default_rng([seed, x64, with_gradients]),
    )
    try_features(counts, rng, x64, [None] * 3, 20, with_gradients)
    assert_closed(counts)


@pytest.mark.long
@seeded(1)
def test_random_features_among_frequent_jumps_match_quadrature(seed):
    counts, rng = collections.Counter(), np.random.default_rng(seed)
    try_features(counts, rng, True, [None] * 3, 20, False, n_others=2000)
    assert_closed(counts)


@pytest.mark.long
@pytest.mark.parametrize("x64", [False, True])
@seeded(1)
def test_random_kinetics_match_scipy(x64, seed):
    counts = collections.Counter()
    try_laws(counts, np.random.default_rng([seed, x64]), x64, 64)
    assert_closed(counts)


def main(seed=0, n_others=0):
    """Each function in one precision, 25 times over, and 200 cultures in each."""
    counts, rng = collections.Counter(), np.random.default_rng(seed)
    for x64 in (False, True):
        try_laws(counts, rng, x64, 200)
    # Its tail turns a hundred million times, which only the limit of steps cuts short.
    names = [x for x in FUNCTIONS if not (n_others and x == "complex exp")]
    groups = np.array_split(rng.permutation(names), len(names) // 3)
    for i, names in enumerate(groups):
        try_features(
            counts, rng, i % 2 == 1, names, 25, i % 3 == 0 and not n_others, n_others
        )
        jax.clear_caches()
        print(i, dict(counts), flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
