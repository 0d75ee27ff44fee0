"""Every primitive has a class, and no step passes over a pulse or through a pole."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, Counter, assert_mean, both_precisions, long, through_xla
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.scipy import special, stats
from scipy import integrate
from scipy.integrate import quad
from scipy.special import exprel

import pdmpjax as px
from pdmpjax._api.arguments import make_problem
from pdmpjax._compilers.trace.primitives import CLASSES
from pdmpjax._engine.ode.watching.onset import Onset

LIST_PRIMITIVES = """
import gc, jax.extend.core, jax.nn, jax.scipy.linalg, jax.scipy.signal, jax.scipy.stats
import pdmpjax
for x in gc.get_objects():
    if issubclass(type(x), jax.extend.core.Primitive):
        print(x.name)
"""


def test_every_primitive_of_this_jax_has_one_class():
    listed = subprocess.check_output([sys.executable, "-c", LIST_PRIMITIVES], text=True)
    names = set(listed.splitlines())
    assert len(names) > 200
    n_classes = {x: sum(x in each for each in CLASSES.values()) for x in names}
    assert {name: n for name, n in n_classes.items() if n != 1} == {}


novel = Primitive("novel")
novel.def_impl(jnp.sin)
novel.def_abstract_eval(lambda x: x)
mlir.register_lowering(novel, mlir.lower_fun(jnp.sin, multiple_results=False))
batching.defvectorized(novel)
ad.defjvp(novel, lambda tangent, x: tangent * jnp.cos(x))


class Novel(px.PDMP):
    speed: float

    def flow(self, t, xc, xd):
        return self.speed

    def rates(self, t, xc, xd):
        return 1 + novel.bind(xc)

    def jump(self, t, xc, xd, channel, key):
        return xc, xd + 1


@through_xla
def test_an_unknown_primitive_warns_and_has_no_exact_gradient():
    run = dict(key=KEY, n_paths=2000, t1=2.0)
    with pytest.warns(UserWarning, match="unusual primitive"):
        paths = px.ensemble(Novel(1.0), 0.0, 0, **run)
    assert_mean(paths.n_jumps, 3 - np.cos(2))

    def mean(speed):
        method = px.CHV(dtmax=0.5)
        model = Novel(speed), 0.0, 0
        return px.expectation(lambda x: x.n_jumps, *model, method=method, **run).mean

    with pytest.raises(px.SimulationError, match="cannot be read"):
        jax.grad(mean)(1.0)


def _ramp(z):
    return jnp.sqrt(z * z + 1e-4)


def _box(step):
    return lambda t: 2.0 * (step(t - 41) - step(t - 41.5))


PULSES = {
    "Student": lambda t: stats.t.pdf(t, 30, 41.0, 0.2),
    "power": lambda t: 3 * (1 + (2 * t - 82) ** 2) ** -6.0,
    "roots": lambda t: _ramp(t - 40.5) - 2 * _ramp(t - 41) + _ramp(t - 41.5),
    "arctan2": _box(lambda z: jnp.arctan2(1e-3, -z) / jnp.pi),
    "copysign": _box(lambda z: jnp.copysign(0.5, z)),
    "signbit": _box(lambda z: 1.0 * jnp.signbit(-z)),
    "norm": _box(lambda z: z / jnp.linalg.norm(jnp.array([z, 1e-3])) / 2),
    "cummax": lambda t: lax.cummax(jnp.array([0, 1 - 4 * (t - 41) ** 2]))[1],
    "max": lambda t: jnp.array([0, 1 - 4 * (t - 41) ** 2, -t]).max(),
    "argmin": lambda t: 1.0 * jnp.array([1, 4 * (t - 41) ** 2]).argmin(),
    "scatter": lambda t: jnp.zeros(1, t.dtype).at[0].max(1 - 4 * (t - 41) ** 2)[0],
    "betainc": _box(lambda z: special.betainc(40.0, 40.0, jnp.clip(z + 0.5, 0, 1))),
    "complex": lambda t: jnp.exp((0.1j - 4) * (t - 41) ** 2).real,
    "table": lambda t: jnp.array([0, 2.0, 0])[
        jnp.searchsorted(jnp.array([41, 41.5]), t)
    ],
}
QUICK = "Student", "max", "table"


@both_precisions
@pytest.mark.parametrize("name", [x if x in QUICK else long(x) for x in PULSES])
@through_xla
def test_a_pulse_is_not_stepped_over(name):
    pulse, grid = PULSES[name], np.linspace(30, 52, 220_001)
    with jax.enable_x64(True):
        area = integrate.trapezoid(jax.vmap(pulse)(grid), grid)
    model = Counter(lambda t, xc, xd: 0.01, lambda t, xc, xd: pulse(t))
    paths = px.ensemble(model, 0.0, 0, key=KEY, n_paths=64, t1=80.0)
    np.testing.assert_allclose(paths.xc_final, area, rtol=2e-3)
    # The same in a rate: the draws are met just before the area runs out, and never.
    model = Counter(lambda t, xc, xd: jnp.maximum(0, pulse(t)))
    draws = [0.99 * area, 0.02 * area, 9.0]
    paths = px.ensemble(model, None, 0, key=KEY, n_paths=2, t1=80.0, exponentials=draws)
    assert (paths.n_jumps == 1).all()


@both_precisions
def test_a_gradient_sees_the_switch_in_copysign_argmax_and_a_table():
    """The flow triples at x = 1, so x(2) = 1 + 3 (2 v - 1)."""
    gains = (
        lambda x: 2 + jnp.copysign(1.0, x - 1),
        lambda x: 1 + 2.0 * jnp.argmax(jnp.array([1, x])),
        lambda x: jnp.array([1.0, 3.0])[jnp.searchsorted(jnp.array([1.0]), x)],
    )
    for gain in gains:

        def mean(v, gain=gain):
            model = px.from_functions(
                flow=lambda t, xc, xd, v: v * gain(xc),
                rates=lambda t, xc, xd, v: 0.5,
                stoichiometry=[1],
                params=v,
            )
            run = dict(key=KEY, n_paths=16, t1=2.0)
            return px.expectation(lambda x: x.xc_final, model, 0.0, 0, **run).mean

        np.testing.assert_allclose(jax.grad(mean)(1.0), 6, rtol=1e-3)


class Chemostat(px.PDMP):
    """With no feed: cells and sugar, of which cells + sugar / 4 is conserved."""

    affinity: float

    def flow(self, t, xc, xd):
        growth = xc[0] * xc[1] / (self.affinity + xc[1])
        return [growth, -4 * growth]

    def rates(self, t, xc, xd):
        return 0.1 * xc[0]

    def jump(self, t, xc, xd, channel, key):
        return xc, xd + 1


@both_precisions
def test_saturating_kinetics_stop_short_of_their_pole():
    affinities = px.PerPath(np.repeat(10.0 ** -np.arange(1, 9), 32))
    run = dict(key=KEY, n_paths=256, t1=12.0)
    cells, sugar = px.ensemble(Chemostat(affinities), [0.02, 16.0], 0, **run).xc_final.T
    np.testing.assert_allclose(cells, 4.02, rtol=1e-3)
    np.testing.assert_allclose(sugar, 0, atol=1e-3)
    decay = px.from_functions(
        flow=lambda t, xc, xd, k: -xc / (k + xc),
        rates=lambda t, xc, xd, k: 0.1,
        stoichiometry=[1],
        params=affinities,
    )
    np.testing.assert_allclose(px.ensemble(decay, 3.0, 0, **run).xc_final, 0, atol=1e-6)


@both_precisions
@pytest.mark.parametrize(
    "flow",
    [
        lambda t: 1e-3 / (t - 4),
        long(lambda t: 1e-3 * jnp.tan(t / 3)),
        long(lambda t: 1e-3 / (t - 4) ** 2),
    ],
)
def test_a_path_does_not_pass_a_pole(flow):
    model = Counter(lambda t, xc, xd: 0.1, lambda t, xc, xd: 1 + flow(t))
    paths = px.ensemble(model, 0.0, 0, key=KEY, n_paths=32, t1=7.0, throw=False)
    assert not paths.ok.any()
    assert (paths.t_final < 4.72).all()


@both_precisions
def test_a_pole_that_cancels_or_is_not_taken_is_passed():
    def flow(t, xc, xd):
        return [
            (t - 4) / -jnp.expm1(4 - t),
            jnp.where(t < 3, 1 / (4 - t), 0),
            1 / jnp.where(t < 5, t + 1, -1 - t),
        ]

    model = Counter(lambda t, xc, xd: 0.1, flow)
    paths = px.ensemble(model, np.zeros(3), 0, key=KEY, n_paths=32, t1=7.0)
    wanted = (
        integrate.quad(lambda t: 1 / exprel(4 - t), 0, 7)[0],
        np.log(4),
        np.log(4.5),
    )
    np.testing.assert_allclose(paths.xc_final, np.tile(wanted, (32, 1)), rtol=1e-3)


@pytest.mark.long
def test_a_jump_that_falls_on_a_switch_moves_with_it():
    def first_jump(centre, width):
        model = px.from_functions(
            rates=lambda t, xc, xd, p: jnp.exp(-jnp.abs(t - p[0]) / p[1]) / (2 * p[1]),
            stoichiometry=[1],
            params=(centre, width),
        )
        run = dict(key=KEY, n_jumps=1, exponentials=[0.5, 9], gradient=px.Pathwise())
        return px.simulate(model, None, 0, **run).t_final

    slopes = jax.vmap(jax.jacfwd(first_jump), (None, 0))(
        5.3, np.geomspace(0.02, 0.1, 32)
    )
    np.testing.assert_allclose(slopes, 1, rtol=1e-5)


@both_precisions
def test_dry_friction_is_named_at_once():
    model = Counter(
        lambda t, xc, xd: 0.1,
        lambda t, xc, xd: [xc[1], -xc[0] - 0.22 * jnp.sign(xc[1])],
    )
    paths = px.ensemble(model, [1.0, 0.0], 0, key=KEY, n_paths=8, t1=12.0, throw=False)
    assert (paths.status == px.Status.SLIDING).all()
    assert paths.n_steps.max() < 3000
    np.testing.assert_allclose(paths.t_final, 2 * np.pi, rtol=1e-2)


@both_precisions
def test_functions_that_differ_inside_a_jit_are_told_apart():
    def camera(gains):
        signal = jax.jit(lambda x, gains=jnp.array(gains): (gains * x).sum())  # noqa: B008
        return lambda t, xc, xd: px.noise.Normal(signal(xc), 1.0)

    model = Counter(lambda t, xc, xd: 0.1, lambda t, xc, xd: 1.0)
    run = dict(key=KEY, ts=[1.0, 2.0], data=np.array([3.0, 4.0]), n_particles=8)
    for gain in (1.0, 0.01):
        found = px.particle_filter(model, 0.0, 0, observe=camera([gain, gain]), **run)
        wanted = stats.norm.logpdf(run["data"], 2 * gain * np.array(run["ts"])).sum()
        np.testing.assert_allclose(found.log_likelihood, wanted, rtol=1e-5)


@pytest.mark.parametrize("x64", [False, pytest.param(True, marks=pytest.mark.long)])
def test_a_step_that_rests_on_its_edge_has_its_gradient(x64):
    class Gate(px.PDMP):
        opens: float

        def flow(self, t, xc, xd):
            return [1.0, 1.0 * (jnp.maximum(xc[0] - self.opens, 0) > 0)]

    def time_open(opens):
        run = dict(key=KEY, t1=3.0, gradient=px.Pathwise())
        return px.simulate(Gate(opens), [0.0, 0.0], None, **run).xc_final[1]

    with jax.enable_x64(x64):
        np.testing.assert_allclose(jax.value_and_grad(time_open)(1.0), [2, -1], 1e-3)


@through_xla
def test_a_first_stop_far_before_the_end_does_not_excuse_a_step():
    class Bump(px.PDMP):
        def flow(self, t, xc, xd):
            u = (t - 1e-3) / 4e-6
            return (jnp.angle(u + 0.7 + 0.3j) - jnp.angle(u - 0.6 + 0.3j)) / 4e-6

    def area(u):
        return u * np.arctan2(0.3, u) + 0.15 * np.log(u * u + 0.09)

    with jax.enable_x64(False):
        path = px.simulate(
            Bump(), 0.0, None, key=KEY, ts=[0.997e-3], t1=1e7, throw=False
        )
    ends = np.array([-250, -0.75])
    wanted = np.diff(area(ends + 0.7) - area(ends - 0.6))
    np.testing.assert_allclose(path.xc, wanted, rtol=1e-3)


@pytest.mark.long
def test_no_step_passes_the_cusp_of_a_cube_root():
    def bump(u, xp):
        return xp.arctanh(0.1 + 0.8 / (1 + xp.cbrt(u) ** 2))

    def shape(u, xp=np):
        return bump(u + 1, xp) - 2 * bump(u, xp) + bump(u - 1, xp)

    class Cusps(px.PDMP):
        centre: float

        def flow(self, t, xc, xd):
            return shape((t - self.centre) / 0.005, jnp) / 0.005

    centres = np.linspace(0.3, 0.8, 200)
    with jax.enable_x64(False):
        run = dict(key=KEY, n_paths=200, t1=1.0)
        paths = px.ensemble(Cusps(px.PerPath(centres)), 0.0, None, **run)
    ends = zip(-centres / 0.005, (1 - centres) / 0.005, strict=True)
    wanted = [quad(shape, *x, points=[-1, 0, 1], limit=500)[0] for x in ends]
    np.testing.assert_allclose(paths.xc_final, wanted, atol=1e-3)


@pytest.mark.parametrize(
    ("rate", "is_regular"),
    [
        (lambda x: jnp.log(1 + jnp.exp(x)) + jnp.sqrt(x * x + 1e-4), True),
        (lambda x: jnp.sqrt(x * x), False),
        (lambda x: jnp.sqrt(x + 1e-4) + jnp.sqrt(1 + x**2), False),
    ],
)
def test_only_a_root_that_may_vanish_needs_a_first_step_of_its_own(rate, is_regular):
    model = Counter(lambda t, xc, xd: rate(xc), lambda t, xc, xd: 1.0)
    assert Onset.is_needed(make_problem(model, 0.0, 0, None, t1=1.0)) != is_regular
