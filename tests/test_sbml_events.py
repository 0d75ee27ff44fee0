import jax
import numpy as np
import pytest
from helpers import KEY, assert_mean, assert_poisson
from test_sbml import (
    compartment,
    dissolved,
    listed,
    mathml,
    parameter,
    reaction,
    reader,
    rule,
    seen,
    species,
    tag,
)

import pdmpjax as px


@pytest.fixture
def read(tmp_path):
    return reader(tmp_path)


def event(trigger, *, priority=None, delay=None, early=True, **rest):
    """Other keywords are the trigger's attributes, or else assignments."""
    flags = {"initialValue": False, "persistent": True}
    flags = {key: rest.pop(key, default) for key, default in flags.items()}
    assignments = [
        tag("eventAssignment", mathml(value), variable=name)
        for name, value in rest.items()
    ]
    return tag(
        "event",
        tag("trigger", mathml(trigger), **flags),
        tag("priority", mathml(priority)) if priority else "",
        tag("delay", mathml(delay)) if delay else "",
        listed("EventAssignments", assignments),
        useValuesFromTriggerTime=early,
    )


def held(**values):
    return [parameter(name, value, constant=False) for name, value in values.items()]


def settled(model, state=None, key=KEY):
    state = model.initial_state() if state is None else state
    while (due := model.boundaries(0.0, *state) <= 0).any():
        state = model.boundary_jump(0.0, *state, due.argmax(), key)
    return state


@pytest.mark.parametrize(("before", "expected"), [(False, 1), (True, 0)])
def test_initial_value(read, before, expected):
    model = read(*held(y=0), event("y < 5", y="y + 1", initialValue=before))
    assert seen(model, settled(model)) == {"y": expected}


def test_level_2_events_do_not_fire_at_the_start(read):
    old = event("y < 5", y="1", initialValue=None, persistent=None, early=None)
    model = read(*held(y=0), old, level=(2, 3))
    assert seen(model, settled(model)) == {"y": 0}


@pytest.mark.parametrize(
    ("trigger", "at"), [("A > 2", 3), ("A >= 2", 2), ("A == 2", 2)]
)
def test_triggers_on_counts_fire_once(read, trigger, at):
    model = read(
        species("A", 0),
        *held(when=0),
        reaction("r", {}, {"A": 1}, "1"),
        event(trigger, when="when + A"),
    )
    state = model.initial_state()
    for _ in range(4):
        state = settled(model, model.jump(0.0, *state, 0, KEY))
    assert seen(model, state) == {"A": 4, "when": at}


def test_assignments_of_one_event_are_simultaneous(read):
    model = read(
        compartment(0.5, constant=False),
        dissolved("S", 1),
        *held(x=1, y=2),
        event("true", x="y", y="x", cell="4", S="6"),
    )
    assert seen(model, settled(model)) == {"S": 3, "cell": 4, "x": 2, "y": 1}


@pytest.mark.parametrize(("early", "expected"), [(True, 1 + 3), (False, 10 + 3)])
def test_priorities_and_the_time_of_evaluation(read, early, expected):
    model = read(
        *held(y=1),
        event("true", y="y + 3", priority="1", early=early),
        event("true", y="10 * y", priority="2 * y"),
    )
    assert seen(model, settled(model)) == {"y": expected}


@pytest.mark.parametrize("persistent", [False, True])
def test_persistence_and_cascades(read, persistent):
    model = read(
        *held(x=0, y=0, z=0),
        event("x == 0", y="1", priority="1", persistent=persistent),
        event("x == 0", x="1", priority="2"),
        event("y == 1", z="1"),
    )
    assert seen(model, settled(model)) == {"x": 1, "y": persistent, "z": persistent}


def test_equal_priorities_are_drawn_fairly(read):
    model = read(*held(y=0), *(event("true", y=y, priority="1") for y in "01"))
    state = model.initial_state()
    first = jax.vmap(lambda key: model.boundary_jump(0.0, *state, 0, key))
    assert_mean(model.observables(0.0, *first(jax.random.split(KEY, 2000)))["y"], 0.5)


def test_assigned_counts_are_whole_or_fail_the_path(read):
    parts = species("A", 8), reaction("r", {"A": 1}, {}, "A")
    model = read(*parts, event("true", A="A / 3"))
    assert seen(model, settled(model)) == {"A": 3}
    model = read(*parts, event("true", A="A / 0"))
    assert np.isnan(settled(model)[1].values).all()
    with pytest.raises(ValueError, match=r"assigns to 'A' is 2\.5"):
        read(*parts, event("true", A="2.5"))


def test_refused_events(read):
    with pytest.raises(ValueError, match="delay of event"):
        read(*held(y=0), event("time > 1", y="1", delay="2"))
    with pytest.raises(ValueError, match="equality"):
        read(*held(y=0), rule("rate", "y", "1"), event("y == 1", y="0"))


def test_events_on_time_and_on_jumps_need_no_solver(read):
    model = read(
        species("A", 0),
        *held(k=2, laps=0, strict=0, exact=0),
        parameter("stop", 3),
        reaction("r", {}, {"A": 1}, "k"),
        event("A >= 3", A="0", laps="laps + 1"),
        event("time - stop >= 0", k="0"),
        event("time > 1", strict="1"),
        event("time == 1", exact="exact + 1"),
    )
    ts = np.array([0.5, 1.0, 1.001, 9.0])
    paths = px.ensemble(model, key=KEY, n_paths=5_000, t1=9.0, ts=ts)
    values = model.observables(ts, paths.xc, paths.xd)
    assert values["A"].max() == 2
    assert_poisson(3 * values["laps"] + values["A"], 2 * np.minimum(ts, 3))
    assert np.all(values["strict"] == np.array([0, 0, 1, 1]))
    assert np.all(values["exact"] == np.array([0, 1, 1, 1]))
    assert not paths.n_steps.any()


@pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])
def test_events_on_the_flow(read, x64):
    with jax.enable_x64(x64):
        model = read(
            *held(x=0, resets=0, left=-1, window=0, due=0.5, ticks=0),
            rule("rate", "x", "2 - x"),
            event("x >= 1", x="0", resets="resets + 1"),
            event("x > 0", left="time"),
            event("x > 0.5 && x < 0.501", window="window + 1"),
            event("time >= due", due="due + 0.5", ticks="ticks + 1"),
        )
        path = px.simulate(model, key=KEY, t1=2.0, ts=[0.1, 2.0])
        values = model.observables(path.ts, path.xc, path.xd)
        values = {name: value.tolist() for name, value in values.items()}
    last = 2 * np.log(2)
    assert values["left"] == pytest.approx([0, last], abs=1e-4)
    assert values["x"][1] == pytest.approx(2 - 2 * np.exp(last - 2), abs=1e-4)
    assert [values[name][1] for name in ("resets", "window", "ticks")] == [2, 3, 4]


@jax.enable_x64(False)
def test_no_cycle_in_time_is_stepped_over(read):
    model = read(
        species("A", 0),
        *held(days=0),
        reaction("dose", {}, {"A": 1}, "piecewise(4, rem(time, 24) > 23.75, 0)"),
        event("time - 24 * floor(time / 24) > 12", days="days + 1"),
    )
    paths = px.ensemble(model, key=KEY, n_paths=500, t1=485.0)
    values = model.observables(485.0, paths.xc_final, paths.xd_final)
    assert np.all(values["days"] == 20)
    assert_poisson(values["A"], 20)
