"""Random models against quadrature, against other units, and between the two loops.

Each example compiles one model and runs it on many random parameters. The variable
PDMPJAX_SCALE multiplies their number.
"""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, by_ensemble, long
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from jax import lax
from jax.nn import sigmoid

import pdmpjax as px

SIZE = 64 * int(os.environ.get("PDMPJAX_SCALE", "1"))
SEEDS = st.integers(0, 2**32)
both_precisions = pytest.mark.parametrize("x64", [long(True), False])


def examples(count):
    return settings(
        max_examples=count,
        deadline=None,
        derandomize=True,
        database=None,
        phases=[Phase.generate],
    )


KNOTS, HEIGHTS = [k / 4 - 1 for k in range(9)], [0, 1, 0, 0, 3, 1, 0, 2, 0.0]
# Functions of u = (x - centre) / width that vanish beyond |u| = 40.
BUMPS = [
    lambda u: jnp.exp(-(u**2)),
    lambda u: jnp.exp(-jnp.abs(u)),
    lambda u: jnp.exp(-(u**4)),
    lambda u: 1 - jnp.tanh(u) ** 2,
    lambda u: 1 / (1 + u**2) ** 4,
    lambda u: sigmoid(4 * (u + 1)) * sigmoid(4 * (1 - u)),
    lambda u: jnp.where((u > -1) & (u < 1), 1.0, 0),
    lambda u: lax.cond(u**2 < 1, lambda: 1 + u, lambda: 0 * u),
    lambda u: 1.0 * (jnp.sqrt(u**2 + 0.25) < 1),
    lambda u: jax.nn.relu(1 - jnp.abs(u)),
    lambda u: jnp.clip(2 - u**2, 0, 1),
    lambda u: jnp.interp(u, jnp.array(KNOTS), jnp.array(HEIGHTS)),
    lambda u: jnp.asarray(HEIGHTS, u.dtype)[jnp.clip(4 * u + 4, 0, 8).astype(int)],
    lambda u: 1.0 * (jnp.argmax(jnp.array([-u, 0 * u + 1, u])) == 1),
]
# Where the centre comes again, once in a period.
CYCLES = [
    lambda x, period: x,
    lambda x, period: (x + period / 2) % period - period / 2,
    lambda x, period: x - period * jnp.round(x / period),
    lambda x, period: period / np.pi * jnp.sin(np.pi * x / period),
]


def height(bump, cycle, x, p):
    shifted = CYCLES[cycle](x - p["centre"], p["period"])
    return p["height"] * BUMPS[bump](shifted / p["width"])


class Pulsed(px.PDMP):
    """The pulses of x or of t are the rate, or the flow of a second variable."""

    p: dict
    bumps: tuple
    cycle: int

    def value(self, t, xc):
        x = jnp.where(self.p["of_time"], t, xc[0])
        shapes = [lambda b=b: height(b, self.cycle, x, self.p) for b in self.bumps]
        return lax.switch(self.p["which"], shapes)

    def flow(self, t, xc, xd):
        return [1, jnp.where(self.p["as_rate"], 0, self.value(t, xc))]

    def rates(self, t, xc, xd):
        return jnp.where(self.p["as_rate"], self.value(t, xc), 0)

    def jump(self, t, xc, xd, channel, key):
        return xc, xd

    def scheduled_times(self):
        return [self.p["end"]]

    def scheduled_jump(self, t, xc, xd, index, key):
        return xc, True

    def ends(self, t, xc, xd):
        return xd


def areas(bumps, cycle, p):
    """Of one pulse, by the midpoint rule in float64."""
    u = (np.arange(400_000) + 0.5) / 200_000 - 1

    def area(own):
        reach = jnp.minimum(40 * own["width"], own["period"] / 2)
        x = own["centre"] + reach * u
        each = [jax.vmap(lambda x, b=b: height(b, cycle, x, own))(x) for b in bumps]
        return 2 * reach * jnp.stack(each).mean(1)[own["which"]]

    with jax.enable_x64(True):
        return np.asarray(lax.map(area, p))


@both_precisions
@pytest.mark.parametrize("cycle", [0, 1, long(2), long(3)])
@examples(1)
@given(order=st.permutations(range(len(BUMPS))), seed=SEEDS)
@pytest.mark.long
def test_random_pulses_match_quadrature(x64, cycle, order, seed):
    rng, bumps = np.random.default_rng(seed), tuple(order[cycle::2][:5])
    period, n_cycles = 10 ** rng.uniform(-6, 6, SIZE), 3 if cycle else 1
    p = {
        "period": period,
        "end": n_cycles * period,
        "centre": period * rng.uniform(0.45, 0.55, SIZE),
        "width": period * 10 ** rng.uniform(-6 if x64 else -3, -2, SIZE),
        "which": rng.integers(len(bumps), size=SIZE),
        "of_time": rng.random(SIZE) < 0.5,
        "as_rate": rng.random(SIZE) < 0.5,
        "height": np.ones(SIZE),
    }
    p["height"] = 1 / (n_cycles * areas(bumps, cycle, p))
    # The whole integral is 1, so the first draw is met and the second is not.
    margin = 1e-3 if x64 else 5e-3
    with jax.enable_x64(x64):
        model = Pulsed(px.PerPath(p), bumps, cycle)
        options = dict(n_paths=SIZE, t1=1e7, exponentials=[1 - margin, 2 * margin, 9])
        paths = by_ensemble(model, [0.0, 0.0], False, **options)
    np.testing.assert_array_equal(paths.n_jumps, 1 + p["as_rate"])
    np.testing.assert_allclose(paths.xc_final[:, 1], ~p["as_rate"], atol=margin)


class Circuit(px.PDMP):
    """Three coupled amounts, each in a unit of its own, as is the time."""

    coupling: jax.Array
    units: jax.Array
    second: jax.Array

    def flow(self, t, xc, xd):
        x = xc / self.units
        drive = jnp.tanh(self.coupling @ x) + jnp.array([xd, 0, 0])
        return self.units * ((drive - x) / self.second)

    def rates(self, t, xc, xd):
        x = xc / self.units
        return (1 + jnp.maximum(x[2], 0) + jnp.sin(t / self.second)) / self.second

    def jump(self, t, xc, xd, channel, key):
        return xc.at[1].multiply(0.5), 1 - xd

    def boundaries(self, t, xc, xd):
        return 0.7 * self.units[0] - xc[0]

    def boundary_jump(self, t, xc, xd, index, key):
        return xc.at[0].set(0), xd


@both_precisions
@pytest.mark.parametrize("solver", [px.CHV().solver, long(px.AutoStiff())])
@examples(3)
@given(seed=SEEDS)
def test_random_units_give_the_same_paths_in_the_same_steps(x64, solver, seed):
    rng = np.random.default_rng(seed)
    coupling = rng.normal(size=(SIZE, 3, 3))
    units, second = 10 ** rng.uniform(-15, 15, (SIZE, 3)), 10 ** rng.uniform(-15, 15)
    if not x64:  # the flow itself must lie well within float32's range
        units = np.clip(units, 1e-18 * second, 1e18 * second)

    def sample(units, second):
        with jax.enable_x64(x64):
            model = Circuit(px.PerPath(coupling), px.PerPath(units), second)
            options = dict(n_paths=SIZE, t1=5 * second, method=px.CHV(solver=solver))
            paths = by_ensemble(model, np.zeros(3), 1, **options)
        return np.asarray(paths.xc_final) / units, np.asarray(paths.n_steps)

    (x, steps), (same, same_steps) = sample(units, second), sample(0 * units + 1, 1.0)
    # Rounding can tip a jump over the end, or over another jump.
    assert np.isclose(x, same, rtol=1e-2, atol=1e-3).all(1).mean() > 0.98
    assert steps.mean() == pytest.approx(same_steps.mean(), rel=0.1)


class Walled(px.PDMP):
    """Between a fixed wall and a moving one, with a rate that changes on the way."""

    p: jax.Array

    def flow(self, t, xc, xd):
        return xd * (1 + self.p[0] * jnp.cos(xc)) * (2 + 20 * self.p[1])

    def rates(self, t, xc, xd):
        return jnp.exp(3 * self.p[2] * jnp.sin(xd * xc + 7 * self.p[3]))

    def jump(self, t, xc, xd, channel, key):
        return xc, -xd

    def boundaries(self, t, xc, xd):
        walls = jnp.array([xc + 2, 1 + 0.2 * self.p[4] * jnp.sin(t) - xc])
        return jnp.where(jnp.array([xd < 0, xd > 0]), walls, jnp.inf)

    def boundary_jump(self, t, xc, xd, index, key):
        return xc, -xd


@pytest.mark.long
@pytest.mark.parametrize("x64", [True, False])
@examples(3)
@given(seed=SEEDS)
def test_random_models_with_walls_end_alike_in_both_loops(x64, seed):
    size = 4 * SIZE
    with jax.enable_x64(x64):
        p = jnp.asarray(np.random.default_rng(seed).uniform(0, 0.8, (size, 5)))
        many = by_ensemble(Walled(px.PerPath(p)), 0.0, 1, n_paths=size, t1=3)

        def one(p, i):
            return px.simulate(Walled(p), 0.0, 1, key=jax.random.fold_in(KEY, i), t1=3)

        each = jax.vmap(one)(p, jnp.arange(size))
    alike = np.isclose(many.xc_final, each.xc_final, atol=1e-4 if x64 else 1e-2)
    # A few paths amplify rounding, since each jump's time moves all later ones.
    assert np.mean(alike & (many.n_jumps == each.n_jumps)) > 0.99
