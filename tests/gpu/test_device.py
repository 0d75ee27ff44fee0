"""Exact answers on JAX's default GPU, under the kernel and under XLA: `pytest -m gpu`.

The long tests run the same checks on an emulated GPU, with fewer paths.
"""

import contextlib
import logging

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from emulation import emulated_gpu
from helpers import KEY, STANDARD_ERRORS, assert_mean, assert_poisson
from hidden_counts import TRUTH, BirthDeath, counted, exact, simulated
from scipy import special, stats

import pdmpjax as px

SETUPS = [
    *(
        pytest.param(
            (compiler, x64, True), id=f"{compiler}-{name}", marks=pytest.mark.gpu
        )
        for compiler in ("native", "xla")
        for x64, name in ((False, "float32"), (True, "float64"))
    ),
    pytest.param(("native", False, False), id="emulated", marks=pytest.mark.long),
]


@pytest.fixture(params=SETUPS)
def n_paths(request, monkeypatch, caplog):
    """Also checks that the compiler which was asked for did the work."""
    compiler, x64, is_real = request.param
    if is_real and jax.default_backend() != "gpu":
        pytest.skip("JAX finds no GPU")
    monkeypatch.setenv("PDMPJAX_BACKEND", compiler)
    caplog.set_level(logging.DEBUG, "pdmpjax")
    with contextlib.nullcontext() if is_real else emulated_gpu(), jax.enable_x64(x64):
        yield 2**16 if is_real else 2**12
    said = " ".join(x.getMessage() for x in caplog.get_records("call"))
    assert ("one kernel" in said) == (compiler == "native"), said


def test_a_gene_at_rest_has_its_beta_law(n_paths):
    ts = np.linspace(20, 30, 200)
    paths = px.ensemble(
        px.catalog.TwoStateGene(), key=KEY, n_paths=n_paths, t1=30, ts=ts
    )
    shares = np.asarray(paths.xc)[:, ::50] / 10
    assert_mean(shares, stats.beta(1, 2).moment(1))
    assert_mean(shares**2, stats.beta(1, 2).moment(2))


def test_a_record_and_a_rate_from_the_library_of_mathematics(n_paths):
    model = px.from_functions(
        rates=lambda t, xc, xd: jax.scipy.special.erf(t) + jnp.sin(t) ** 2 + 2**-t,
        stoichiometry=[1],
    )
    record = px.Record(states=False, size=40)
    paths = px.ensemble(
        model, None, 0, key=KEY, n_paths=n_paths, t1=3, save_jumps=record
    )

    def hazard(t):
        of_erf = t * special.erf(t) + np.expm1(-t * t) / np.sqrt(np.pi)
        return of_erf + t / 2 - np.sin(2 * t) / 4 + (1 - 2.0**-t) / np.log(2)

    assert_poisson(paths.n_jumps, hazard(3.0))
    assert_poisson(np.sum(np.asarray(paths.jumps.t) < 1, axis=1), hazard(1.0))


class Tank(px.PDMP):
    """A stiff pair follows a level that rises at rate 1, and is emptied at 1."""

    def initial_state(self):
        return jnp.zeros(2), jnp.zeros(2, int)

    def flow(self, t, xc, xd):
        return [1.0, 1e4 * (xc[0] - xc[1])]

    def rates(self, t, xc, xd):
        return 2 * xc[0]

    def jump(self, t, xc, xd, channel, key):
        return xc, xd.at[0].add(1)

    def boundaries(self, t, xc, xd):
        return 1 - xc[0]

    def boundary_jump(self, t, xc, xd, index, key):
        return 0 * xc, xd.at[1].add(1)


def test_a_stiff_flow_with_a_boundary(n_paths):
    method = px.CHV(solver=diffrax.Kvaerno5())
    paths = px.ensemble(Tank(), key=KEY, n_paths=n_paths // 8, t1=2.5, method=method)
    assert np.all(paths.xd_final[:, 1] == 2)
    assert_poisson(paths.xd_final[:, 0], 2.25)
    np.testing.assert_allclose(paths.xc_final[:, 1], 0.4999, rtol=2e-4)


def test_simulate_under_vmap(n_paths):
    def one_path(key):
        return px.simulate(BirthDeath(*TRUTH), None, 0, key=key, t1=2.0).xd_final

    counts = jax.jit(jax.vmap(one_path))(jax.random.split(KEY, n_paths))
    assert_poisson(counts, 10 * (1 - np.exp(-1)))


def test_a_gradient(n_paths):
    def mean(on_rate):
        run = dict(key=KEY, n_paths=n_paths, t1=9.0)
        return px.expectation(
            lambda x: x.xc_final, px.catalog.TwoStateGene(on_rate), **run
        )

    slope = px.estimate_gradient(mean, 1.0)
    assert abs(slope.mean - 20 / 9) < STANDARD_ERRORS * slope.stderr < 2


def test_a_filter(n_paths):
    counts = simulated(0, 10)
    run = dict(data=counts, ts=np.arange(1.0, 11), observe=counted, n_particles=256)

    def estimate(key):
        return px.particle_filter(BirthDeath(*TRUTH), key=key, **run).log_likelihood

    logs = jax.jit(jax.vmap(estimate))(jax.random.split(KEY, n_paths // 64))
    assert_mean(np.exp(np.asarray(logs, float) - exact(TRUTH, counts)), 1)


def arrivals(t, xc, xd, rate):
    return rate


def poisson_process(rate):
    return px.from_functions(rates=arrivals, stoichiometry=[1], params=rate)


def test_a_fit(n_paths):
    """Half of the arrivals are seen, so the likeliest rate is twice the mean count."""
    data = np.random.default_rng(0).poisson(3, (400, 1))
    result = px.fit(
        poisson_process(4.0),
        None,
        0,
        key=KEY,
        data=data,
        ts=[1.0],
        observe=lambda t, xc, xd: px.noise.Binomial(xd, 0.5),
        steps=40,
        progress=False,
    )
    stderr = 2 * np.sqrt(data.mean() / len(data))
    assert abs(result.model.params - 2 * data.mean()) < stderr / 2


def test_a_rare_event(n_paths):
    event = dict(score=lambda t, xc, xd: xd, level=12, t1=1.0)
    found = px.probability(poisson_process(1.0), None, 0, key=KEY, **event)
    assert abs(found.mean - stats.poisson(1).sf(11)) < STANDARD_ERRORS * found.stderr
    assert found.stderr < 0.1 * found.mean
