"""A model is its traced program: no run uses a constant that has changed since."""

import dataclasses
import json
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import KEY, STANDARD_ERRORS, assert_mean, both_precisions

import pdmpjax as px
from pdmpjax._compilers.xla import caches
from pdmpjax.networks import Network, Reaction


def arrivals(constants):
    class Arrivals(px.PDMP):
        scale: float = 1.0

        def initial_state(self):
            return None, 0

        def rates(self, t, xc, xd):
            return self.scale * constants["rate"]

        def jump(self, t, xc, xd, channel, key):
            return xc, xd + 1

        def observables(self, t, xc, xd):
            return {"count": constants.get("unit", 1) * xd}

    return Arrivals


def counts(model, *start, **options):
    return px.ensemble(model, *start, key=KEY, n_paths=2000, t1=1.0, **options).xd_final


@both_precisions
def test_a_changed_constant_is_used_and_an_unchanged_one_compiles_nothing():
    constants = {"rate": 5.0}
    kind = arrivals(constants)
    assert_mean(counts(kind()), 5)
    n_programs = caches._kept.n_programs
    assert_mean(counts(kind(2.0)), 10)
    assert caches._kept.n_programs == n_programs
    constants["rate"] = 50.0
    # A new tolerance and new values reuse compiled code too.
    assert_mean(counts(kind(0.5), method=px.CHV(rtol=1e-3)), 25)


@pytest.mark.long
@both_precisions
def test_an_array_may_change_in_place_and_in_its_shape():
    constants = {"rates": np.array([1.0, 2.0])}

    class Channels(px.PDMP):
        def initial_state(self):
            return None, jnp.zeros(len(constants["rates"]), int)

        def rates(self, t, xc, xd):
            return constants["rates"] + 0 * xd

        def jump(self, t, xc, xd, channel, key):
            return xc, xd.at[channel].add(1)

    assert_mean(counts(Channels()), [1, 2])
    constants["rates"][0] = 7
    assert_mean(counts(Channels()), [7, 2])
    constants["rates"] = np.array([3.0, 4.0, 5.0])
    assert_mean(counts(Channels()), [3, 4, 5])


def by_network(constants):
    birth = Reaction("-> A", lambda t, x, p: constants["rate"])
    model = Network([birth], species={"A": 0})
    return lambda: counts(model).mean()


def by_start(constants):
    def start(key):
        return int(constants["rate"])

    return lambda: counts(arrivals_at_rest, None, start).mean()


def by_save(constants):
    def save(t, xc, xd):
        return xd + constants["rate"]

    run = dict(key=KEY, t1=1.0, ts=[1.0], save=save)
    return lambda: px.simulate(arrivals_at_rest, **run).saved[0]


def by_summary(constants):
    def fn(path):
        return path.xd_final + constants["rate"]

    return lambda: px.summarize(fn, arrivals_at_rest, key=KEY, n_paths=4, t1=1.0).mean


def by_gradient(constants):
    def mean(model):
        run = dict(key=KEY, n_paths=20_000, t1=1.0)
        return px.expectation(lambda path: path.xd_final, model, **run).mean

    kind = arrivals(constants)
    return lambda: jax.grad(lambda scale: mean(kind(scale)))(1.0)


def by_likelihood(constants):
    model = arrivals(constants)()
    return lambda: -px.log_likelihood(model, jumps=[], t1=1.0)


def by_observe(constants):
    def observe(t, xc, xd):
        return px.noise.Poisson(xd + constants["rate"])

    run = dict(key=KEY, data=[0], ts=[1.0], observe=observe)
    return lambda: -px.particle_filter(arrivals_at_rest, **run).log_likelihood


def by_fit(constants):
    model, data = arrivals(constants)(), np.random.default_rng(0).poisson(3, (2000, 1))
    return lambda: 3 / px.fit(model, key=KEY, ts=[1.0], data=data, steps=80).model.scale


def by_change(constants):
    def change(model):
        return dataclasses.replace(model, scale=model.scale * constants["rate"])

    model = arrivals({"rate": 1.0})()
    data = np.random.default_rng(0).poisson(3, (2000, 1))
    data = [px.Condition(data, ts=[1.0], change=change)]
    return lambda: 3 / px.fit(model, key=KEY, data=data, steps=80).model.scale


def by_loss(constants):
    def loss(simulated, weights, data):
        return ((weights * simulated["count"]).sum() - constants["rate"]) ** 2

    model = arrivals({"rate": 1.0})(3.0)
    return lambda: px.fit(model, key=KEY, ts=[1.0], loss=loss, steps=80).model.scale


def by_rule(constants, kind=jax.custom_jvp):
    same = kind(lambda x: x)
    if kind is jax.custom_jvp:
        same.defjvps(lambda dx, *_: constants["rate"] * dx)
    else:
        same.defvjp(lambda x: (x, None), lambda _, dy: (constants["rate"] * dy,))

    def loss(simulated, weights, data):
        return same((weights * simulated["count"]).sum())

    # The slope by the logarithm of `scale` is the rule's constant times the mean.
    run = dict(key=KEY, ts=[1.0], loss=loss, steps=1, optimizer=optax.sgd(0.1))
    model = arrivals({"rate": 1.0})()
    return lambda: -10 * np.log(px.fit(model, n_paths=8192, **run).model.scale)


def by_reverse_rule(constants):
    return by_rule(constants, jax.custom_vjp)


def by_rule_in_the_model(constants):
    same = jax.custom_jvp(lambda x: x)
    same.defjvps(lambda dx, *_: constants["rate"] * dx)

    class Arrivals(arrivals({})):
        def rates(self, t, xc, xd):
            return same(self.scale)

    def first_wait(scale):
        run = dict(key=KEY, n_jumps=1, exponentials=[1.0], gradient=px.Pathwise())
        return px.simulate(Arrivals(scale), **run).t_final

    return lambda: -jax.grad(first_wait)(1.0)


def by_optimizer(constants):
    def loss(simulated, weights, data):
        return (weights * simulated["count"]).sum()

    optimizer = optax.sgd(lambda step: 0.1 * constants["rate"])
    run = dict(key=KEY, ts=[1.0], loss=loss, steps=1, optimizer=optimizer)
    model = arrivals({"rate": 1.0})()
    return lambda: -10 * np.log(px.fit(model, n_paths=8192, **run).model.scale)


arrivals_at_rest = arrivals({"rate": 0.0})()


@pytest.mark.long
@pytest.mark.parametrize(
    "make",
    [
        *(by_network, by_start, by_save, by_summary, by_gradient),
        *(by_likelihood, by_observe, by_fit, by_change, by_loss),
        *(by_rule, by_reverse_rule, by_rule_in_the_model, by_optimizer),
    ],
)
def test_every_function_of_the_user_is_read_afresh(make):
    """Each run gives back the constant. The noisiest has a standard error of 2.3%."""
    constants = {}
    run = make(constants)
    for rate in (2.0, 4.0):
        constants["rate"] = rate
        assert run() == pytest.approx(rate, rel=STANDARD_ERRORS * 0.023)


@both_precisions
def test_a_draw_by_numpy_is_refused():
    random = np.random.default_rng(0)

    class Bursts(px.catalog.TwoStateGene):
        def jump(self, t, xc, xd, channel, key):
            return xc + random.geometric(0.2), xd

    gene, run = px.catalog.TwoStateGene(), dict(key=KEY, t1=1.0)
    with pytest.raises(ValueError, match=r"The model .*Use jax\.random"):
        px.simulate(Bursts(), **run)
    with pytest.raises(ValueError, match=r"its start .*Use jax\.random"):
        px.simulate(gene, lambda key: random.normal(), 0, **run)
    with pytest.raises(ValueError, match=r"`save` .*Use jax\.random"):
        px.simulate(gene, ts=[1.0], save=lambda t, x, n: x + random.normal(), **run)


@pytest.mark.long
@both_precisions
def test_a_checkpoint_sees_an_edit_that_its_first_paths_do_not(tmp_path):
    def run(most=30, rare=1e-9, merge=jnp.maximum):
        model = Network(
            [Reaction("-> A", 2.0), Reaction("A ->", rare)], species={"A": 0}
        )
        options = dict(key=KEY, n_paths=1000, t1=5.0, checkpoint=tmp_path, merge=merge)
        return px.summarize(
            lambda path: jnp.minimum(path.xd_final, most), model, **options
        )

    first = run()
    (tmp_path / ".pdmpjax-0123.tmp").touch()
    assert run().mean == first.mean
    assert not list(tmp_path.glob("*.tmp"))
    for name, edit in (
        ("`fn`", {"most": 31}),
        ("the model", {"rare": 1e-8}),
        ("`merge`", {"merge": jnp.minimum}),
    ):
        with pytest.raises(ValueError, match=f"other settings: the code of {name}"):
            run(**edit)

    # Another jax traces the same model to another program.
    header = json.loads((tmp_path / "settings.json").read_text())
    header |= {"traced_by": "another", "code": dict.fromkeys(header["code"], "0")}
    (tmp_path / "settings.json").write_text(json.dumps(header))
    assert run().mean == first.mean


@pytest.mark.long
def test_another_process_finds_the_same_program(tmp_path):
    script = f"""
import jax, pdmpjax as px
from pdmpjax.networks import Network, Reaction
reactions = [
    Reaction("-> A", lambda t, x, p: p["k"] + jax.nn.relu(x["B"] - 1.0)),
    Reaction("-> C", lambda t, x, p: 1.0 + x["A"]),
    Reaction("A + C -> B", "k", delay=0.1),
    Reaction("B ->", "d"),
]
species, parameters = dict(A=0, B=0, C=0), dict(k=1.0, d=2.0)
model = Network(reactions, species=species, parameters=parameters)
def start(key):
    return None, jax.random.poisson(jax.random.split(key)[0], 2.0, (3,))
run = dict(key=jax.random.key(0), n_paths=4, t1=1, checkpoint={str(tmp_path)!r})
px.ensemble(model, start, **run)
"""
    for seed in "12":
        environment = os.environ | {"PYTHONHASHSEED": seed}
        subprocess.run([sys.executable, "-c", script], env=environment, check=True)


@pytest.mark.long
def test_a_likelihood_and_a_result_follow_constants_that_change_after_their_verb():
    known = {"speed": 1.0, "noise": 0.1}

    class Drift(px.PDMP):
        gain: float = 1.0

        def initial_state(self):
            return 0.0, None

        def flow(self, t, xc, xd):
            return self.gain * known["speed"]

    def observe(t, xc, xd):
        return px.noise.Normal(xc, known["noise"])

    given = dict(data=px.TimeSeries([2.0], ts=[1.0]), observe=observe)
    f = px.likelihood(Drift(), **given)
    result = px.fit(Drift(), key=KEY, steps=30, **given)
    assert result.model.gain == pytest.approx(2, rel=0.01)
    for noise in (0.1, 0.2):
        known["noise"] = noise
        wanted = -np.log(noise * np.sqrt(2 * np.pi))
        assert f(Drift(2.0), KEY) == pytest.approx(wanted, rel=1e-5)
    result = result.resume(2)
    known["speed"] = 2.0
    assert result.resume(30).model.gain == pytest.approx(1, rel=0.01)
