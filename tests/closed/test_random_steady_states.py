"""Steady states whose time scales lie far apart are right, or fail by name.

To try 3,000 models, run this file as a script.
"""

import collections
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import STANDARD_ERRORS, long, seeded

import pdmpjax as px

N_PATHS = 256


class Scales(px.PDMP):
    """A switch with the rate `flips`, a pace of flows `fast`, and a pace `slow` of 1.

    Each kind of model has a mean of 5 in what it observes.
    """

    flips: float
    fast: float
    unit: float
    second: float

    def rates(self, t, xc, xd):
        return self.flips / self.second

    def jump(self, t, xc, xd, channel, key):
        return xc, 1 - xd

    def flow(self, t, xc, xd):
        slopes = jnp.array(self.slopes(*xc / self.unit, xd))
        return self.unit * (slopes / self.second)


class Beside(Scales):
    def slopes(self, x, y, on):
        return 5 - x, self.fast * (on - y)


class Driven(Scales):
    def slopes(self, x, y, on):
        return 10 * y - x, self.fast * (on - y)


class Upstream(Scales):
    """What is seen is fast, and follows something slow."""

    def slopes(self, x, y, on):
        return self.fast * (y - x), 5 - y


class Saturated(Scales):
    def slopes(self, x, y, on):
        return jnp.tanh(5 - x), self.fast * (on - y)


class Exchange(Scales):
    """Neither variable is slow, but their sum is."""

    def slopes(self, x, y, on):
        return self.fast * (y - x) + 2 * (5 - x), self.fast * (x - y)


class Learning(Scales):
    """Only the jumps change y, and only they read it."""

    def slopes(self, x, y, on):
        return 0 * x, 0 * y

    def jump(self, t, xc, xd, channel, key):
        share = jnp.minimum(1 / self.flips, 0.5)
        return jnp.array([xc[1], xc[1] + share * (5 * self.unit - xc[1])]), 1 - xd


KINDS = Beside, Driven, Upstream, Saturated, Exchange, Learning


def observe(t, xc, xd):
    return xc[0]


def try_model(counts, rng, kind, x64, most_flips=30, **options):
    """The flows are up to a million times as fast as the slow variable."""
    flips, fast = (10 ** rng.uniform(0, np.log10(x)) for x in (most_flips, 1e6))
    flips = min(flips, 3.0) if fast > 300 and most_flips <= 30 else flips
    unit, second = 10 ** rng.uniform(-6, 6, 2)
    model, start = kind(flips, fast, unit, second), unit * rng.uniform(1, 9, 2)
    options |= dict(key=jax.random.key(rng.integers(2**31)), n_paths=N_PATHS)
    try:
        with jax.enable_x64(x64), warnings.catch_warnings(action="error"):
            paths = px.stationary(
                model, start, 0, observe=observe, progress=False, **options
            )
    except (px.SimulationError, RuntimeWarning) as error:
        counts["named"] += 1
        return print("named", model, x64, str(error)[:120])
    x = np.asarray(paths.xc_final[:, 0], float) / unit
    is_right = abs(x.mean() - 5) < STANDARD_ERRORS * x.std() / N_PATHS**0.5 + 0.03
    counts["right" if is_right else "wrong"] += 1
    if not is_right:
        print("wrong", model, x64, start / unit, x.mean(), paths.t_final[0] / second)


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "x64"), [(Upstream, False), (Exchange, True), long(Learning, False)]
)
@seeded(1)
def test_random_steady_states(kind, x64, seed):
    counts, rng = collections.Counter(), np.random.default_rng([seed, x64])
    for _ in range(4):
        try_model(counts, rng, kind, x64)
    assert counts == {"right": 4}
    # Jumps that are far faster than the slow variable cannot be afforded.
    for _ in range(4):
        try_model(counts, rng, kind, x64, most_flips=1e6, max_jumps=2000)
    assert not counts["wrong"]


def main(seed=0, n_each=300):
    rng = np.random.default_rng(seed)
    usual, dear = collections.Counter(), collections.Counter()
    for kind in KINDS:
        for x64 in (False, True):
            # Its stiff trial runs take ten times as long as the others'.
            for _ in range(n_each // 10 if kind is Exchange else n_each):
                try_model(usual, rng, kind, x64)
            for _ in range(n_each // 25):
                try_model(dear, rng, kind, x64, most_flips=1e6, max_jumps=2000)
            print(
                kind.__name__,
                x64,
                dict(usual),
                "with fast jumps:",
                dict(dear),
                flush=True,
            )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
