"""A network makes no matter, and a second leg of one follows its new parameters."""

import jax
import numpy as np
import pytest
from helpers import KEY, STANDARD_ERRORS, assert_mean, both_precisions

import pdmpjax as px
from pdmpjax.networks import Hill, Network, Reaction

pytestmark = pytest.mark.long


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "model.ant").write_text(text)
        return px.read_sbml(tmp_path / "model.ant", **options)

    return read


def ends(model, t1, n_paths=200, **options):
    paths = px.ensemble(model, key=KEY, n_paths=n_paths, t1=t1, **options)
    return paths.variables(model, at="end")


@both_precisions
def test_a_flow_stops_when_its_reactant_runs_out(read):
    for continuous in (["X", "Y"], "auto"):
        model = read(
            "X => Y; k; k = 5; X = 900; Y = 0", continuous=continuous, t1=200.0
        )
        found = ends(model, 500.0)
        assert found["X"].min() >= 0
        np.testing.assert_allclose(found["Y"], 900, 1e-4)
    small = read(
        "X -> Y; a - b; a = 1e-9; b = 3e-9; X = 0; Y = 4e-9", continuous=["X", "Y"]
    )
    np.testing.assert_allclose(ends(small, 1.0)["X"], 2e-9, 1e-4)
    np.testing.assert_allclose(ends(small, 9.0)["X"], 4e-9, 1e-4)
    pump = Reaction("X -> Y", Hill("E", maximum=10.0, half=1, n=1))
    species = {"X": 20, "Y": 0, "E": 1}
    fed = Network([pump, Reaction("-> X", 1.0)], species=species, continuous="all")
    found = ends(fed, 30.0)
    assert found["X"].min() >= 0
    np.testing.assert_allclose(found["Y"], 50, 1e-3)
    as_written = read("X => ; k; k = 5; X = 900", continuous="all")
    np.testing.assert_allclose(ends(as_written, 500.0)["X"], -1600, 1e-5)


@both_precisions
def test_what_cannot_be_kept_from_going_negative_fails():
    drain = Reaction("A ->", lambda t, x, p: 1.0)
    leak, borrow = (
        Reaction("Busy ->", 5.0),
        Reaction("G -> Busy", 1.0, delay=2.0, then="Busy -> G"),
    )
    scarce = [Reaction("A -> B", 1.0), Reaction("-> A", 0.01)]
    for model in (
        Network([drain], species={"A": 3}, continuous=["A"]),
        Network([leak, borrow], species={"G": 1, "Busy": 0}),
        Network(scarce, species={"A": 0, "B": 0}, continuous=["A"]),
    ):
        with pytest.raises(px.SimulationError, match="more of a species than there is"):
            ends(model, 6.0)


@both_precisions
def test_a_jump_may_take_from_a_continuous_species_that_suffices():
    whole = Network(
        [Reaction("A -> B", 1.0)], species={"A": 3, "B": 0}, continuous=["A"]
    )
    assert (ends(whole, 40.0)["B"] == 3).all()
    rising = Network(
        [Reaction("-> P", "make"), Reaction("G + P -> Bound", 0.01)],
        species={"P": 0, "G": 1, "Bound": 0},
        parameters={"make": 200.0},
        continuous=["P"],
    )
    found = ends(rising, 1.0, 100_000)
    assert found["P"].min() >= 0
    assert_mean(found["G"], np.exp(-1))

    def is_free(make):
        model = rising.with_parameters({"make": make})
        run = {"key": KEY, "n_paths": 20_000, "t1": 1.0}
        return px.expectation(lambda path: path.xd_final[0], model, **run)

    slope = px.estimate_gradient(is_free, 200.0)
    assert abs(slope.mean + np.exp(-1) / 200) < STANDARD_ERRORS * slope.stderr


@both_precisions
def test_auto_lets_no_jump_take_from_a_scarce_flow(read):
    text = "=> A; 1e5; A => ; 1e6 * A; A => B; 20 * A; A = 0; B = 0"
    found = ends(read(text, continuous="auto", t1=10.0), 10.0)
    np.testing.assert_allclose(found["B"], 20, 1e-3)


@both_precisions
def test_a_second_leg_takes_a_new_value_of_a_parameter_that_an_event_sets(read):
    text = "X' = k; k = 1; X = 0; at time >= 1: k = 2"
    model = read(text, continuous="all")
    first = px.ensemble(model, key=KEY, n_paths=2, t1=2.0, resumable=True)
    for k, expected in ((1.0, 5), (7.0, 10), (px.PerPath(np.array([1.0, 0])), [5, 3])):
        found = ends(model.with_parameters({"k": k}), 3.0, 2, start=first)
        np.testing.assert_allclose(found["X"], expected, 1e-5)


def test_a_second_leg_needs_the_same_system_size(read):
    text = "X => ; X; X = 10"
    first = px.ensemble(read(text, system_size=10), key=KEY, n_paths=2, t1=1.0)
    for size in (None, 100):
        with pytest.raises(ValueError, match="same `system_size`"):
            ends(read(text, system_size=size), 2.0, start=first)


@both_precisions
def test_an_event_is_at_a_save_that_differs_by_rounding(read):
    late = float(np.nextafter(*np.array([0.9, 1], jax.numpy.zeros(()).dtype)))
    model = read(f"a = 0; b = 0; at time >= {late!r}: a = 1; at time > {late!r}: b = 1")
    for t1, ts in ((0.9, [0.9]), (2.0, [0.9]), (2.0, [late])):
        path = px.simulate(model, key=KEY, t1=t1, ts=ts).variables(model)
        assert (path["a"][0], path["b"][0]) == (1, 0)
    first = f"at time >= {late!r}, priority=2: a = 1"
    model = read(f"a = 0; {first}; at time >= 0.9, priority=1: a = 2")
    assert ends(model, 2.0, 2)["a"][0] == 2


@pytest.mark.parametrize(("law", "quartile"), [("laplace", np.log(2)), ("cauchy", 1)])
def test_a_draw_with_only_a_scale_is_around_zero(read, law, quartile):
    drawn = ends(read(f"x = {law}(3)"), 1.0, 4000)["x"]
    assert_mean(drawn > 0, 0.5)
    assert_mean(drawn > 3 * quartile, 0.25)
