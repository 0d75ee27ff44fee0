"""What published files hold: units, net rates, delays, submodels and archives."""

import gzip
import time
import zipfile

import antimony
import jax
import numpy as np
import pytest
from helpers import KEY, assert_mean, assert_poisson
from scipy.integrate import solve_ivp

import pdmpjax as px
from pdmpjax._cli import main
from pdmpjax.networks import Network, Reaction, _values
from pdmpjax.networks._sbml import automatic


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "model.ant").write_text(text)
        return px.read_sbml(tmp_path / "model.ant", **options)

    return read


def rates(model, xd=None):
    xc, start = model.initial_state()
    return jax.jit(lambda xd: model.rates(0.0, xc, xd))(
        start if xd is None else np.array(xd)
    ).tolist()


def seen(model):
    return {
        k: x.item() for k, x in model.observables(0.0, *model.initial_state()).items()
    }


# 100 nM at rest in a femtolitre are 60.2 molecules.
NANOMOLAR = """unit substance = 1e-9 mole; compartment cell = 1e-15
species X in cell = 50; make: => X; cell * k; decay: X => ; cell * X; k = 100"""


def test_units_become_molecules_and_come_back(read):
    model = read(NANOMOLAR, system_size="units")
    assert (
        rates(model) == pytest.approx([60.2214076, 30]) and model.parameters["k"] == 100
    )
    assert seen(model.in_units("concentration"))["X"] == pytest.approx(30 / 0.602214076)
    assert seen(model.in_units("amount"))["X"] == pytest.approx(
        30 / 6.02214076e14, abs=0
    )
    assert seen(read(NANOMOLAR, system_size=2e15)) == {"X": 100}
    with pytest.warns(UserWarning, match=r"empties X \(0.05\)"):
        read(NANOMOLAR, system_size=1e12)
    with pytest.warns(UserWarning, match='system_size="units"'):
        read(NANOMOLAR.replace("= 50", "= 0"))
    with pytest.raises(ValueError, match="has no unit"):
        read("X = 1; X => ; X", system_size="units")
    with pytest.raises(ValueError, match="positive number of molecules"):
        read(NANOMOLAR, system_size=0)


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        ("2 * A - 3 * B", [8, 15]),
        ("2 * net(A, B)", [8, 30]),
        ("(A - B / 2) / (1 + A + B)", [0.4, 0.25]),
        ("A / 2 * (1 - B / (A * 4)) / (1 + A)", [0.4, 0.125]),
        ("A * (20 - B) - B", [60, 5]),
        ("2 * (A - B) + 3 * (A - B)", [20, 25]),
        ("-(3 * B - A)", [4, 15]),
        ("A + below * B", [4, 10]),
        ("piecewise(A - B, A > 0, 0)", [4, 5]),
        ("(3 - below) * A", [20]),
    ],
)
def test_a_net_rate_is_split(read, law, expected):
    text = "function net(a, b) a - 3 * b end\n"
    text += "substanceOnly species A = 4, B = 5; below = -2\n"
    model = read(f"{text} r: A -> B; {law}")
    assert rates(model) == pytest.approx(expected)
    assert model.channels == ("r", "r (reverse)")[: len(rates(model))]
    assert np.isfinite(rates(model, [0, 9])).all()


@pytest.mark.parametrize("law", ["A * (20 - B)", "ln(A / B)"])
def test_a_net_rate_that_cannot_be_split_says_so(read, law):
    with pytest.raises(ValueError, match=r"cannot be split.*continuous=\['r'\]"):
        read(f"A = 4; B = 5; r: A -> B; {law}", system_size=1)


def test_no_count_goes_negative(read):
    model = read("substanceOnly species A = 5; 2 A => ; A^2")
    assert [rates(model, [n]) for n in (2, 1)] == [[4], [0]]
    own = Network([Reaction("A ->", lambda t, x, p: 1.0)], species={"A": 2})
    with pytest.raises(px.SimulationError, match="run out, as may 'A' in 'A ->'"):
        px.ensemble(own, key=KEY, n_paths=2, t1=100.0)


@pytest.mark.long
def test_auto_keeps_the_scarce_as_jumps_and_the_law_with_them(read):
    text = (
        "substanceOnly species M = 0, P = 0; => M; 4; M => ; M; => P; 500 * M; P => ; P"
    )
    model = read(text, continuous="auto", t1=10)
    assert (model.discrete, model.continuous) == (("M",), ("P",))
    assert "in the flow: _J2, _J3" in repr(model)
    paths = px.ensemble(model, key=KEY, n_paths=4000, t1=15.0)
    assert_poisson(paths.xd_final, 4)
    assert_mean((paths.xc_final - 2000) ** 2, 500**2 * 4 / 2)


@pytest.mark.long
def test_the_trial_of_auto_has_a_limit_of_work(read):
    """Following this oscillator to its end would take billions of steps."""
    text = "x = 1; y = 0; x' = y; y' = -x; substanceOnly species M = 0; => M; 1e-9"
    with pytest.warns(UserWarning, match="trial run .* got only to"):
        model = read(text, continuous="auto", t1=1e10)
    assert model.discrete == ("M",)


@pytest.mark.long
def test_the_trial_of_auto_shows_its_time(capsys):
    with automatic._showing_time():
        time.sleep(5)
    assert 'Trial run for continuous="auto": 00:0' in capsys.readouterr().err


@pytest.mark.long
def test_a_run_packs_the_parameters_of_a_large_network_once(monkeypatch):
    reactions = [Reaction("-> X", f"k{i}") for i in range(100)]
    constants = {f"k{i}": 0.1 for i in range(100)}
    model = Network(reactions, species={"X": 0}, parameters=constants)
    split, calls = _values._split_again, []
    monkeypatch.setattr(
        _values, "_split_again", lambda *x: calls.append(x) or split(*x)
    )
    assert_poisson(px.ensemble(model, key=KEY, n_paths=2000, t1=1.0).xd_final, 10)
    assert len(calls) == 1


@pytest.mark.long
def test_doses_with_delays_and_a_lag(read):
    text = """x = 0; y = 0; next = 1; z = 0; x' = 1
    at time == next: next = next + 1
    at 2.25 after time == next: y = y + 1, z = x
    at 0.5 after x > 1 && x < 1.2, persistent = false: y = 100"""
    model = read(text, continuous="all")
    found = px.simulate(model, key=KEY, t1=5.5).variables(model, at="end")
    assert (found["y"], found["z"], found["next"]) == pytest.approx((1, 3, 6), rel=1e-5)
    model = read("x = 1; x' = -delay(x, 1)", continuous="all")
    assert px.simulate(model, key=KEY, t1=3.0).xc_final == pytest.approx(
        -1 / 6, rel=1e-5
    )


def test_submodels_rate_of_and_a_model_at_rest(read):
    inner = "model part() A = 3; A => ; 2 * A; slope := rateOf(A); end\n"
    model = read(f"{inner}model whole() one: part(); one.A = 5; end", continuous="all")
    assert seen(model) == {"one_A": 5, "one_slope": -10}
    model = read("k = 2")
    assert px.simulate(model, key=KEY, t1=1.0).variables(model, at="end") == {"k": 2}
    with pytest.raises(ValueError, match="loads other files"):
        read('import "other.xml"')


def test_archives_and_the_command_line(tmp_path, capsys):
    antimony.loadAntimonyString(NANOMOLAR)
    text = antimony.getSBMLString(antimony.getMainModuleName()).encode()
    antimony.clearPreviousLoads()
    (tmp_path / "model.xml.gz").write_bytes(gzip.compress(text))
    with zipfile.ZipFile(tmp_path / "model.omex", "w") as archive:
        entry = '<content location="./a/b.xml" format="combine.specifications/sbml"/>'
        archive.writestr("manifest.xml", f"<omexManifest>{entry}</omexManifest>")
        archive.writestr("a/b.xml", text)
        archive.writestr("other.xml", "<sedML/>")
    for name in ("model.xml.gz", "model.omex"):
        assert seen(px.read_sbml(tmp_path / name, system_size="units")) == {"X": 30}
    (tmp_path / "large.gz").write_bytes(gzip.compress(b" " * 50_000_001, 1))
    with pytest.raises(ValueError, match="larger than the limit"):
        px.read_sbml(tmp_path / "large.gz")
    command = ["simulate", str(tmp_path / "model.omex"), "--t1", "20"]
    assert main(command) == 2 and "--system-size" in capsys.readouterr().err
    assert main([*command, "--system-size", "units", "--report", "concentration"]) == 0
    row = next(x for x in capsys.readouterr().out.splitlines() if x.startswith("X"))
    assert abs(float(row.split()[1]) - 100) < 4.5 * float(row.split()[2])


def test_a_delay_sees_initial_assignments_before_the_start(read):
    text = """x = time; x' = -delay(x, 1); c = 3 * time; y := delay(c, 0.5)
    z = delay(x, 2); z' = 0"""
    model = read(text, continuous="all")
    found = px.simulate(model, key=KEY, t1=2.0, ts=[0.25, 1, 2]).variables(model)
    np.testing.assert_allclose(found["x"], [7 / 32, 1 / 2, 1 / 6], rtol=1e-5)
    np.testing.assert_allclose(found["y"], [-0.75, 0, 0])
    np.testing.assert_allclose(found["z"], -2)


def test_a_root_of_species_at_the_end_of_an_empty_cascade(read):
    chain = "".join(f"x{i} = 0; x{i} => x{i + 1}; x{i}\n" for i in range(10))
    text = f"{chain}x10 = 0; K = 2; => x0; 1 / (1 + (K * (x9 + x10)) ^ 2.5)"
    model = read(text, continuous="all")

    def flow(t, x):
        source = 1 / (1 + max(2 * (x[9] + x[10]), 0) ** 2.5)
        return np.append(source, x[:-1]) - np.append(x[:-1], 0)

    exact = solve_ivp(flow, (0, 10), np.zeros(11), rtol=1e-10, atol=1e-12).y[:, -1]
    found = px.simulate(model, key=KEY, t1=10.0).variables(model, at="end")
    np.testing.assert_allclose([found[f"x{i}"] for i in range(11)], exact, rtol=1e-5)
