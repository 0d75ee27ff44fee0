"""Bad input is refused before the run, by name."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, Counter

import pdmpjax as px
from pdmpjax._api.arguments import as_parameters


def one(t, xc, xd):
    return 1.0


class Halving(px.catalog.TwoStateGene):
    def jump(self, t, xc, xd, channel, key):
        return xc, xd / 2


class Forgetful(px.catalog.TwoStateGene):
    def jump(self, t, xc, xd, channel, key):
        return xd + 1


class NoJump(px.PDMP):
    def rates(self, t, xc, xd):
        return 1.0


class Misspelt(NoJump):
    def jumps(self, t, xc, xd, channel, key):
        return xc, xd


class Keyless(px.catalog.TwoStateGene):
    def jump(self, t, xc, xd, channel):
        return xc, xd


class Delayed(px.catalog.TwoStateGene):
    delay: float = 1.0


BAD = [
    (dict(t1=None), "needs an end"),
    (dict(t1=np.inf), "needs an end"),
    (dict(t1=-1), "`t1` must be at least `t0`"),
    (dict(t1=np.nan), "`t1` must not be NaN"),
    (dict(t1="soon"), "`t1` must be a number"),
    (dict(t0=[0, 1]), r"`t0` must be a number, got shape \(2,\)"),
    (dict(ts=[0.5, 0.2]), "`ts` must be sorted"),
    (dict(ts=[0.5, 1.1]), "`ts` must .* within"),
    (dict(ts=np.zeros((2, 2))), "`ts` must be a one-dimensional"),
    (dict(n_jumps=2.5), "`n_jumps` must be a whole number"),
    (dict(n_jumps=-1), "`n_jumps` must be from 0"),
    (dict(key=0), "`key` must be a JAX key"),
    (dict(key=np.zeros((3, 2), np.uint32)), "`key` must be a single key"),
    (dict(exponentials=[1, -1]), "`exponentials` must be finite"),
    (dict(exponentials=np.ones((3, 3))), "`exponentials` must have shape"),
    (dict(method=px.CHV), "`method` must be an instance"),
    (dict(method=px.CHV(solver=diffrax.Euler())), "`solver` must be an adaptive"),
    (dict(method=px.CHV(rtol=0)), "`rtol` must be positive"),
    (dict(method=px.CHV(dtmax=-1)), "`dtmax` must be positive"),
    (dict(xc0=1j), "`xc0` must hold"),
    (dict(xc0="zero"), "`xc0` must be a number"),
    (dict(xc0=px.PerPath(np.zeros(3))), "`xc0`"),
    (dict(model=px.catalog.TCP), "Call the class"),
    (dict(model=NoJump(), xc0=None), "must define `jump`"),
    (dict(model=px.catalog.SIR(), xd0=[1, 1, 0]), "must define `flow`"),
    (dict(model=Misspelt(), xc0=None), r"`Misspelt.jumps` be named `jump`\?"),
    (dict(model=Keyless()), r"Write `def jump\(self, t, xc, xd, channel, key\)`"),
    (dict(model=Delayed()), "`Delayed.delay` must be a method.*another name"),
    (dict(model=Counter(lambda t, x, n: [x, jnp.ones(2)], one)), r"jnp\.hstack"),
    (dict(model=Counter(lambda t, x, n: x[x > 0], one), xc0=[1]), "boolean masks"),
    (dict(model=Counter(lambda t, x, n: x @ x, one)), "`Counter.rates`, given t=.*xc="),
    (dict(model=Counter(one, one), xc0=(0, 0)), "same containers as xc0"),
    (dict(t1=None, ts=[0, 1]), r"t1=ts\[-1\]"),
    (dict(model=Halving()), "`Halving.jump` returned xd as float"),
    (dict(model=Forgetful()), r"must return the pair \(xc, xd\)"),
    (dict(model=Counter(one, one), xc0=[0, 0]), r"flow` .* shape \(2,\), got \(\)"),
    (dict(model=Counter(lambda *_: jnp.eye(2), one)), "rates` must return a vector"),
    (dict(model=Counter(lambda *_: None, one)), "rates` must return real"),
    (dict(model=Counter(one, lambda t, x, n: 1.0 if n else 0.0)), r"flow`.*jnp\.where"),
    (dict(model=Counter(lambda t, x, n: np.exp(x), one)), r"rates`.*jax\.numpy"),
    (
        dict(
            n_jumps=2 * 10**9,
            save_jumps=True,
            xc0=np.zeros(1000),
            model=Counter(one, lambda t, x, n: x),
        ),
        r"would take [\d,.]+ GB",
    ),
]


@pytest.mark.parametrize("loop", ["simulate", "ensemble"])
@pytest.mark.parametrize(
    ("change", "message"), BAD, ids=[message for _, message in BAD]
)
def test_bad_input_is_named(loop, change, message):
    call = dict(model=px.catalog.TwoStateGene(), xc0=0.0, xd0=0, key=KEY, t1=1.0)
    call |= {"n_paths": 2} if loop == "ensemble" else {}
    with pytest.raises((TypeError, ValueError, MemoryError), match=message):
        getattr(px, loop)(**call | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(n_paths=0), "`n_paths` must be from 1"),
        (dict(n_paths=10**13), r"would take [\d,.]+ GB.*px\.summarize"),
        (dict(tmax=3), "Unknown keyword `tmax`"),
    ],
)
def test_bad_ensembles_are_named(change, message):
    with pytest.raises((TypeError, ValueError, MemoryError), match=message):
        px.ensemble(px.catalog.TCP(), **dict(key=KEY, n_paths=2, t1=1.0) | change)


class Unscheduled(px.catalog.TwoStateGene):
    def schedule_times(self):
        return [0.5]


def test_a_model_that_would_run_wrongly_gets_a_warning():
    # Warnings are errors here, which also spares compiling the run.
    with pytest.raises(UserWarning, match="be named `scheduled_times`"):
        px.simulate(Unscheduled(), key=KEY, t1=1)


def test_a_helper_may_have_a_name_like_a_method():
    class Helped(px.catalog.TwoStateGene):
        def boundary(self, xc):
            return xc

        def rates(self, t, xc, xd):
            return [self.boundary(xc) for _ in range(2)]

    path = jax.eval_shape(lambda: px.simulate(Helped(), key=KEY, t1=1))
    assert path.t_final.shape == ()


def test_a_traced_size_says_how_to_make_it_static():
    with pytest.raises(TypeError, match="static_argnames"):
        jax.jit(lambda n: px.ensemble(px.catalog.TCP(), key=KEY, n_paths=n, t1=1))(3)


def test_a_stoichiometry_of_the_wrong_shape():
    model = px.from_functions(
        rates=lambda *_: [1, 2, 3], stoichiometry=[[1, 0], [0, 1]]
    )
    with pytest.raises(ValueError, match=r"expected shape \(3, 2\), got \(2, 2\)"):
        px.simulate(model, None, [0, 0], key=KEY, t1=1)


def test_a_function_that_does_not_take_the_params():
    model = px.from_functions(rates=one, stoichiometry=[1], params={"a": 1.0})
    with pytest.raises(TypeError, match=r"\(t, xc, xd, params\) if `params`"):
        px.simulate(model, None, 0, key=KEY, t1=1)


def test_an_int_in_a_float_field_is_a_parameter():
    class Sized(px.PDMP):
        rate: float
        size: int
        fixed: float = eqx.field(static=True)

    model = as_parameters(Sized(2, 3, 4))
    assert eqx.is_inexact_array(model.rate)
    assert type(model.size) is type(model.fixed) is int


def test_a_save_that_misses_the_end_by_rounding_is_taken():
    ts = np.arange(4) * 0.1
    assert ts[-1] > 0.3
    assert px.simulate(px.catalog.SIR(), key=KEY, t1=0.3, ts=ts).n_saved == 4
