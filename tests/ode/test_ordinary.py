"""Ordinary models at default settings: nothing is stepped over, and units are free."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    KEY,
    STANDARD_ERRORS,
    Counter,
    assert_mean,
    assert_poisson,
    both_loops,
    by_ensemble,
    every_loop_and_precision,
    long,
    through_xla,
)
from jax import lax
from jax.nn import sigmoid
from scipy.integrate import solve_ivp

import pdmpjax as px

KNOTS, HEIGHTS = np.linspace(0, 10, 1000), np.ones(1000)
for first in (130, 310, 480, 720, 890):
    HEIGHTS[first : first + 5] = 50


def wave(height, level):
    return lambda x: height * jnp.maximum(jnp.sin(2 * np.pi * x) - level, 0)


def area_of_wave(height, level):
    half = np.arccos(level)
    return 50 * height * (np.sin(half) - level * half) / np.pi


def gaussian(x, centre, width):
    return jnp.exp(-(((x - centre) / width) ** 2) / 2)


# Each with its end, and its integral up to there.
SHAPES = {
    "wave": (wave(5, 0.5), 50, area_of_wave(5, 0.5)),
    "crests": (wave(500, 0.995), 50, area_of_wave(500, 0.995)),
    "place": (lambda x: gaussian(x, 70, 3), 100, 3 * np.sqrt(2 * np.pi)),
    "spike": (lambda x: 1 + 100 * gaussian(x, 50, 0.01), 100, 100 + np.sqrt(2 * np.pi)),
    "window": (lambda x: jnp.where((x > 61) & (x < 61.05), 40.0, 0), 100, 2),
    "cap": (lambda x: jnp.maximum(1 - ((x - 33) / 0.1) ** 2, 0), 100, 2 / 15),
    "sigmoids": (
        lambda x: 10 * sigmoid(200 * (x - 60)) * sigmoid(-200 * (x - 60.5)),
        100,
        5,
    ),
    "daily": (lambda x: jnp.where(x % 24 < 0.2, 10.0, 0), 240, 20),
    "table": (
        # Copies, since JAX remembers an array at the precision of an earlier test.
        lambda x: jnp.interp(x, jnp.array(KNOTS.copy()), jnp.array(HEIGHTS.copy())),
        10,
        np.trapezoid(HEIGHTS, KNOTS),
    ),
}


class Shaped(px.PDMP):
    """One of the shapes, of x or of t, as the rate or as a second flow."""

    shape: jax.Array
    of_time: jax.Array
    as_rate: jax.Array

    def value(self, t, xc):
        shapes = [each[0] for each in SHAPES.values()]
        return lax.switch(self.shape, shapes, jnp.where(self.of_time, t, xc[0]))

    def flow(self, t, xc, xd):
        return [1, jnp.where(self.as_rate, 0, self.value(t, xc))]

    def rates(self, t, xc, xd):
        return jnp.where(self.as_rate, self.value(t, xc), 0)

    def jump(self, t, xc, xd, channel, key):
        return xc, xd


def check_shapes(run, subtests, method=None):
    for i, (name, (_, t1, area)) in enumerate(SHAPES.items()):
        for of_time in (False, True):
            rate, flow = (
                run(
                    Shaped(*map(jnp.array, (i, of_time, as_rate))),
                    [0.0, 0.0],
                    None,
                    n_paths=256,
                    t1=t1,
                    method=method,
                )
                for as_rate in (True, False)
            )
            with subtests.test(name, of_time=of_time):
                error = np.sqrt(area / 256)
                assert abs(rate.n_jumps.mean() - area) < STANDARD_ERRORS * error
                is_double = flow.xc_final.dtype == np.float64
                tolerance = 1e-5 if is_double else 1e-3
                np.testing.assert_allclose(flow.xc_final[:, 1], area, rtol=tolerance)


@every_loop_and_precision
@pytest.mark.long
def test_no_shape_is_stepped_over(run, subtests):
    check_shapes(run, subtests)


@pytest.mark.long
@pytest.mark.parametrize(
    "method",
    [
        px.EventLocation(),
        px.Mixed(lambda _: True, bound=1.0),
        px.CHV(solver=px.AutoStiff()),
    ],
    ids=["events", "mixed", "stiff"],
)
def test_no_method_steps_over_a_shape(method, subtests):
    check_shapes(by_ensemble, subtests, method)


def unit_speed(t, xc, xd):
    return 1.0


@pytest.mark.parametrize(
    ("name", "most_steps"),
    [
        ("window", 20),
        ("daily", 70),
        long("table", 2300),
        long("wave", 1500),
        ("place", 60),
    ],
)
@pytest.mark.long
def test_a_likelihood_sees_each_shape_and_switches_cost_few_steps(name, most_steps):
    shape, t1, area = SHAPES[name]
    model = Counter(lambda t, xc, xd: shape(xc), unit_speed)
    value = px.log_likelihood(model, 0.0, 0, jumps=np.zeros(0), t1=t1)
    assert value == pytest.approx(-area, rel=1e-5)
    path = px.simulate(model, 0.0, 0, key=KEY, t1=t1, exponentials=[100.0])
    assert path.n_steps < most_steps


def test_saves_change_no_path():
    model = Counter(lambda t, xc, xd: SHAPES["window"][0](t) + SHAPES["place"][0](t))
    plain, saved = (
        by_ensemble(model, None, 0, n_paths=200, t1=100, ts=ts).n_jumps
        for ts in ([100.0] * 4, [61, 61.05, 61.05, 70])
    )
    np.testing.assert_array_equal(plain, saved)


@through_xla
def test_a_callback_is_warned_of_once():
    def rate(t, xc, xd):
        like = jax.ShapeDtypeStruct((), t.dtype)
        return jax.pure_callback(np.exp, like, t, vmap_method="expand_dims")

    with pytest.warns(UserWarning, match=r"Counter\.rates.*`dtmax`") as caught:
        for _ in range(2):
            px.simulate(Counter(rate), None, 0, key=KEY, t1=1.0)
    assert sum("dtmax" in str(each.message) for each in caught) == 1
    px.simulate(Counter(rate), None, 0, key=KEY, t1=1.0, method=px.CHV(dtmax=0.1))


class ZigZag(px.PDMP):
    def flow(self, t, xc, xd):
        return xd

    def rates(self, t, xc, xd):
        def energy(x):
            return -jnp.log(gaussian(x, 0, 5) / 5 + gaussian(x, 3, 0.2) / 0.2)

        return jnp.maximum(0, xd * jax.grad(energy)(xc))

    def jump(self, t, xc, xd, channel, key):
        return xc, -xd


def in_target(key):
    a, b, c = jax.random.split(key, 3)
    z = jax.random.normal(a)
    x = jnp.where(jax.random.bernoulli(b), 5 * z, 3 + 0.2 * z)
    return x, 2 * jax.random.bernoulli(c).astype(int) - 1


@every_loop_and_precision
@pytest.mark.long
def test_a_zigzag_sampler_keeps_its_narrow_mode(run):
    x = run(ZigZag(), in_target, n_paths=4000, t1=100).xc_final
    assert_mean((x > 2.6) & (x < 3.4), 0.5039)


class Telegraph(px.PDMP):
    unit: float
    second: float

    def flow(self, t, xc, xd):
        return (10 * self.unit * xd - xc) / self.second

    def rates(self, t, xc, xd):
        return 0.05 / self.second

    def jump(self, t, xc, xd, channel, key):
        return xc, 1 - xd


@every_loop_and_precision
def test_units_do_not_matter(run):
    def sample(unit, second):
        paths = run(Telegraph(unit, second), 0.0, 0, n_paths=2000, t1=50 * second)
        return np.asarray(paths.xc_final, float) / unit, float(paths.n_steps.mean())

    x, steps = sample(1.0, 1.0)
    assert_mean(x, 5 - 5 * np.exp(-5) / 0.9)
    for scale in (1e-15, 1e-9, 1e6, 1e15):
        for other, other_steps in (sample(scale, 1.0), sample(1.0, scale)):
            assert other.min() >= 0 and other.max() < 10.001
            np.testing.assert_allclose(other, x, rtol=2e-3, atol=1e-12)
            assert other_steps == pytest.approx(steps, rel=0.15)


@every_loop_and_precision
def test_a_state_that_dies_back_grows_again(run):
    paths = run(px.catalog.Example3(), n_paths=8000, n_jumps=3)
    assert_mean(paths.xc_final > 1, 0.647)


@pytest.mark.parametrize(("x64", "depth"), [(True, 650), (False, 75)])
def test_a_state_keeps_its_digits_down_to_its_dtype_and_decay_is_cheap(x64, depth):
    model = Counter(
        lambda t, xc, xd: 0.0, lambda t, xc, xd: jnp.where(t < depth, -xc, xc)
    )
    with jax.enable_x64(x64):
        back = px.simulate(model, 1.0, 0, key=KEY, t1=2 * depth)
        gone = px.simulate(model, 1.0, 0, key=KEY, t0=-1e5, t1=0)
    assert back.xc_final == pytest.approx(1, rel=1e-4 if x64 else 2e-3)
    assert gone.xc_final < 1e-35 and gone.n_steps < 150


def test_atol_may_be_shaped_like_the_state():
    def flow(t, xc, xd):
        return {"a": jnp.cos(t) * xc["a"], "b": jnp.cos(5 * t) * xc["b"]}

    def error(atol):
        x0, method = {"a": 1.0, "b": [1e-12, 1e-12]}, px.CHV(atol=atol)
        path = px.simulate(
            Counter(unit_speed, flow), x0, 0, key=KEY, t1=9, method=method
        )
        return abs(path.xc_final["b"][0] / 1e-12 / np.exp(np.sin(45) / 5) - 1)

    assert error({"a": 1e-9, "b": [1e-21, 1]}) < 1e-5 < error({"a": 1e-9, "b": 1e-9})
    with pytest.raises(ValueError, match="`atol` must be a number, or shaped like xc0"):
        error([1e-9, 1e-9])
    with pytest.raises(ValueError, match="`atol` must be at least zero"):
        error({"a": -1, "b": 1})


AWKWARD_FLOWS = {
    "a chain from zero": (
        lambda t, x: jnp.append(1, x[:-1]) - x,
        [0.0] * 10,
        10,
        0.5420703,
    ),
    "rest at zero by cancellation": (lambda t, x: 1 - jnp.exp(x), [1.0], 100, 0),
    "a velocity that dies": (lambda t, x: [x[1], 1 - x[0] - x[1]], [0.0, 0.0], 200, 0),
    "only rounding": (lambda t, x: [1, (x[0] + 0.1) - x[0] - 0.1], [0.0, 0.0], 10, 0),
    "a tank runs dry": (lambda t, x: -jnp.sqrt(jnp.maximum(x, 0)), [1.0], 5, 0),
    "a stop at zero": (lambda t, x: jnp.where(x > 0, -1.0, 0), [1.0], 5, 0),
    "rest on a switch": (lambda t, x: jnp.where(x > 1, 3, 1) * (1 - x), [0.0], 500, 1),
    "a removable 0/0": (
        lambda t, x: [1, jnp.sin(x[0]) / x[0]],
        [-1.1, 0],
        2.2,
        2.05737,
    ),
    "a double 0/0": (
        lambda t, x: [1, jnp.sin(x[0]) ** 2 / x[0] ** 2],
        [-1.1, 0],
        2.2,
        1.93115,
    ),
    "a narrow resonance": (
        lambda t, x: [1 + 1e3 / (1 + (1e3 * (t - 70)) ** 2)],
        [0.0],
        100,
        100 + np.pi,
    ),
    "a high power": (lambda t, x: [jnp.cos(t) ** 1000], [0.0], 20 * np.pi, 1.584937),
    "many kinks": (
        lambda t, x: [jnp.abs(t - jnp.linspace(0, 1, 2001)).mean()],
        [0.0],
        1,
        0.333417,
    ),
}


@pytest.mark.parametrize("x64", [long(True), False])
@pytest.mark.parametrize("name", AWKWARD_FLOWS)
@pytest.mark.long
def test_awkward_flows(name, x64):
    flow, x0, t1, last = AWKWARD_FLOWS[name]
    model = Counter(lambda t, xc, xd: 0.0, lambda t, xc, xd: flow(t, xc))
    with jax.enable_x64(x64):
        path = px.simulate(model, x0, 0, key=KEY, t1=t1)
    assert path.xc_final[-1] == pytest.approx(last, rel=2e-4, abs=1e-4)
    assert path.n_steps < (5000 if name == "many kinks" else 2500)


@pytest.mark.long
def test_a_root_that_runs_dry_is_not_left_to_the_implicit_solver():
    def drain(t, xc, xd):
        return -jnp.sign(xc) * jnp.sqrt(jnp.abs(xc))

    model, ts = Counter(lambda t, xc, xd: 0.3, drain), np.array([1.0, 5.0])
    with jax.enable_x64(True):
        paths = px.ensemble(model, 1.0, 0, key=KEY, n_paths=8, t1=5.0, ts=ts)
    np.testing.assert_allclose(paths.xc, [[0.25, 0]] * 8, atol=1e-5)


@pytest.mark.long
def test_a_fit_goes_back_to_the_explicit_solver_too():
    class Tank(px.PDMP):
        rate: float

        def flow(self, t, xc, xd):
            return -jnp.sign(xc) * jnp.sqrt(jnp.abs(xc))

        def rates(self, t, xc, xd):
            return self.rate

        def jump(self, t, xc, xd, channel, key):
            return xc, xd + 1

    counts = np.random.default_rng(0).poisson(3.0, (1000, 1))
    given = dict(ts=[3.0], data=counts, observe=lambda t, xc, xd: xd, steps=50)
    result = px.fit(Tank(0.6), 1.0, 0, key=KEY, **given)
    assert abs(result.model.rate - 1) < STANDARD_ERRORS * np.sqrt(3 / 1000) / 3


def test_sliding_is_named():
    model = Counter(unit_speed, lambda t, xc, xd: -jnp.sign(xc))
    with pytest.raises(px.SimulationError, match="slides along a switch"):
        px.simulate(model, 1.0, 0, key=KEY, t1=2.0, method=px.CHV(max_steps=2000))


def fast_relaxation(t, xc, xd):
    return -1e6 * (xc - xd % 2)


def by_one_path(*args, n_paths, **options):
    keys = (jax.random.fold_in(KEY, i) for i in range(n_paths))
    paths = [px.simulate(*args, key=key, **options) for key in keys]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *paths)


@pytest.mark.parametrize("x64", [long(True), False])
@pytest.mark.parametrize("run", [long(by_one_path), by_ensemble])
@pytest.mark.long
def test_a_stiff_model_just_runs(run, x64):
    def leaky(t, xc, xd):
        return fast_relaxation(t, xc, xd) + jnp.sin(t)

    for flow in (fast_relaxation, leaky):
        with jax.enable_x64(x64):
            paths = run(Counter(unit_speed, flow), 0.0, 0, n_paths=100, t1=5.0)
        np.testing.assert_allclose(paths.xc_final, paths.xd_final % 2, atol=1e-4)
        assert_poisson(paths.n_jumps, 5)
        assert paths.n_steps.mean() < 3000


def test_a_long_run_that_is_not_stiff_compiles_no_implicit_solver(monkeypatch):
    monkeypatch.setattr("pdmpjax._engine.ode.implicit.step", None)
    model = Counter(lambda t, xc, xd: 0.0, lambda t, xc, xd: [xc[1], -xc[0]])
    path = px.simulate(model, [1.0, 0.0], 0, key=KEY, t1=3000)
    assert path.n_steps > 10_000


class Checking(px.PDMP):
    """x stays positive, and only a positive count can fall."""

    decay: float

    def flow(self, t, xc, xd):
        return -self.decay * xd * eqx.error_if(xc, xc <= 0, "x must be positive")

    def rates(self, t, xc, xd):
        doubled = lax.while_loop(lambda y: y < 4, lambda y: 2 * y, xc)
        return [doubled * xd, 1.0 - xd]

    def jump(self, t, xc, xd, channel, key):
        xd = eqx.error_if(xd, (channel == 0) != (xd == 1), "no such jump")
        jax.debug.callback(JUMPS.append, t)
        return xc, 1 - xd


JUMPS = []


@both_loops
@pytest.mark.long
@through_xla
def test_a_model_is_only_called_near_its_path(run):
    JUMPS.clear()
    paths = run(Checking(20.0), 1.0, 0, n_paths=5, t1=3.0)
    jax.effects_barrier()
    assert len(JUMPS) == paths.n_jumps.sum() > 0


def cascade(t, x, xd):
    """Kinases in a row. Each middle form is what the other two leave of a total."""
    a, b, c, y, ypp, z, zpp, w, v = x
    yp, zp = 1 - y - ypp, 1 - z - zpp
    chain = [1 - a, a - b, b - c, yp - c * y, c * yp - ypp]
    return jnp.array([*chain, zp - ypp * z, ypp * zp - zpp, zpp - w, w - v])


def hill_chain(t, x, xd):
    source = jnp.where(
        x[:-1] == 0, 0, jnp.where(x[:-1] == 0, 1, jnp.abs(x[:-1])) ** 4.5
    )
    return jnp.append(1.0, 3 * source / (0.1 + source)) - x


@pytest.mark.long
@pytest.mark.parametrize("precision", [True, False], indirect=True)
@pytest.mark.parametrize(
    ("field", "start"),
    [(cascade, [0.0, 0, 0, 1, 0, 1, 0, 0, 0]), (hill_chain, [0.0] * 5)],
    ids=["cascade", "hill"],
)
def test_a_long_chain_leaves_zero(precision, field, start):
    model = Counter(lambda t, xc, xd: 0.0, field)
    path = px.simulate(model, jnp.array(start), 0, key=KEY, t1=10.0)
    with jax.enable_x64(True):
        slope = jax.jit(lambda t, x: field(t, x, 0))
        exact = solve_ivp(slope, (0, 10), start, rtol=1e-9, atol=1e-14).y[:, -1]
    np.testing.assert_allclose(path.xc_final, exact, rtol=1e-3)
    assert path.n_steps < 10_000


def test_a_source_that_starts_as_rounding_error_is_no_blow_up():
    def binding(t, x, xd):
        total = 2 * x[0] + 7
        bound = total - jnp.sqrt(total * total - 4 * x[0] * x[0])
        return jnp.array([1.0, bound - x[1], x[1] - x[2]])

    model = Counter(lambda t, xc, xd: 0.0, binding)
    path = px.simulate(model, jnp.zeros(3), 0, key=KEY, t1=10.0)
    slope = jax.jit(lambda t, x: binding(t, x, 0))
    exact = solve_ivp(slope, (0, 10), np.zeros(3), rtol=1e-9, atol=1e-14).y[:, -1]
    np.testing.assert_allclose(path.xc_final, exact, rtol=1e-5)


class Relay(px.PDMP):
    """Stiff, with two logistic switches whose exponentials overflow."""

    def flow(self, t, xc, xd):
        on = 1 / (1 + jnp.exp(1e3 * (5 - t))) + 1 / (1 + jnp.exp(1e3 * (6 - xc[1])))
        return jnp.array([1e6 * (1 + on - xc[0]), xc[0]])

    def rates(self, t, xc, xd):
        return jnp.array([0.3])

    def jump(self, t, xc, xd, channel, key):
        return xc, xd + 1


@pytest.mark.long
@every_loop_and_precision
def test_a_stiff_flow_whose_derivative_overflows(run):
    paths = run(
        Relay(),
        np.zeros(2),
        0,
        n_paths=2,
        t1=10.0,
        method=px.CHV(solver=px.AutoStiff()),
    )
    # The slope of the second variable is 1 until t = 5, 2 until 5.5, and then 3.
    np.testing.assert_allclose(paths.xc_final, [[3, 19.5]] * 2, rtol=1e-4)
