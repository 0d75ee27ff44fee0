"""A result knows when it began, and what its species and reactions are called."""

import pickle

import jax
import numpy as np
import pytest
from helpers import KEY, Counter, assert_mean, both_precisions

import pdmpjax as px
from pdmpjax.networks import Network, Reaction

DECAYS = [Reaction("A ->", 1.0), Reaction("B ->", 0.01)]
ONE_WAY = Network(DECAYS, species={"A": 1000, "B": 10})
OTHER_WAY = Network(DECAYS[::-1], species={"B": 10, "A": 1000})


@pytest.mark.long
@both_precisions
def test_species_are_matched_by_name_also_after_saving(tmp_path):
    first = px.ensemble(ONE_WAY, key=KEY, n_paths=400, t1=0.1)
    first.save(tmp_path / "first.npz")
    loaded = px.Solution.load(tmp_path / "first.npz")
    for start in (first, loaded, pickle.loads(pickle.dumps(first))):
        second = px.ensemble(OTHER_WAY, key=KEY, start=start, t1=0.2)
        for reader in (ONE_WAY, OTHER_WAY):
            ends = second.variables(reader, at="end")
            assert_mean(ends["A"], 1000 * np.exp(-0.2))
            assert ends["B"].max() == 10
    for other in (
        Network([Reaction("A ->", 1.0)], species={"A": 1, "C": 1}),
        Network(DECAYS, species={"A": 1, "B": 1}, continuous=["B"]),
    ):
        with pytest.raises(ValueError, match="has 'B' among its"):
            px.ensemble(other, key=KEY, start=loaded, t1=0.2)


@pytest.mark.long
@both_precisions
def test_reactions_under_way_are_matched_by_name():
    make, other = Reaction("-> M", 5.0, delay=5.0), Reaction("-> P", 0.0, delay=5.0)
    species = {"M": 0, "P": 0}
    model = Network([make, other], species=species)
    first = px.ensemble(model, key=KEY, n_paths=400, t1=1.0, resumable=True)
    model = Network([other, make], species=species)
    ends = px.ensemble(model, key=KEY, start=first, t1=6.0).variables(model, at="end")
    assert_mean(ends["M"], 5)
    assert not ends["P"].any()
    with pytest.raises(ValueError, match="'-> M', which the model lacks"):
        px.ensemble(Network([other], species=species), key=KEY, start=first, t1=6.0)


@pytest.mark.long
@both_precisions
def test_a_record_is_scored_from_its_own_start_and_by_name(tmp_path):
    births = [Reaction("-> A", 2.0), Reaction("-> B", 3.0)]
    model, other = (
        Network(x, species={"A": 0, "B": 0}) for x in (births, births[::-1])
    )
    paths = px.ensemble(model, key=KEY, n_paths=3, t0=100, t1=110, save_jumps=True)
    paths.save(tmp_path / "paths.npz")
    exact = paths.xd_final @ np.log([2, 3]) - 50
    for found in (
        px.log_likelihood(model, jumps=px.Solution.load(tmp_path / "paths.npz")),
        jax.jit(lambda x: px.log_likelihood(other, jumps=x))(paths),
    ):
        np.testing.assert_allclose(found, exact, atol=1e-3)
    early = px.ensemble(model, key=KEY, n_paths=3, n_jumps=1)
    later = px.ensemble(model, key=KEY, start=early, t1=9.0, save_jumps=True)
    with pytest.raises(ValueError, match="began at different times"):
        px.log_likelihood(model, jumps=later)


@pytest.mark.long
@both_precisions
def test_a_gradient_through_an_earlier_filter_is_refused_or_held_fixed():
    def observe(t, xc, xd):
        return px.noise.Poisson(1.0 + 0 * xd)

    def second_leg(rate, hand_on):
        model = px.from_functions(
            rates=lambda t, xc, xd, rate: rate, stoichiometry=[1], params=rate
        )
        same = dict(key=KEY, data=[1], observe=observe)
        first = px.particle_filter(model, None, 0, ts=[1.0], **same)
        return px.particle_filter(model, start=hand_on(first), ts=[2.0], **same)

    with pytest.raises(TypeError, match="stop_gradient"):
        jax.grad(lambda x: second_leg(x, lambda first: first).log_likelihood)(1.5)
    held = jax.grad(lambda x: second_leg(x, jax.lax.stop_gradient).log_likelihood)
    assert abs(held(1.5)) < 0.2  # the data say nothing of the rate


@pytest.mark.long
def test_a_derivative_that_fails_is_not_zero():
    def score(shift):
        model = Counter(lambda t, xc, xd: 1 + (xc + shift) ** 0.5, lambda *_: 1.0)
        return px.log_likelihood(model, 0.0, 0, jumps=[], t1=1.0, throw=False)

    slope = jax.grad(score)(0.0)
    assert np.isnan(slope) or slope == pytest.approx(-1, rel=1e-3)
