"""An index out of range fails a path, if the entry that it reads is used."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, Counter, both_precisions, every_loop_and_precision

import pdmpjax as px
from pdmpjax._compilers.trace.indices import goes_beyond


class TooFewRows(px.PDMP):
    def flow(self, t, xc, xd):
        return 0 * xc

    def rates(self, t, xc, xd):
        return jnp.array([1.0, 1.0, 1.0])

    def jump(self, t, xc, xd, channel, key):
        return xc + jnp.array([1.0, -1.0])[channel], xd


@every_loop_and_precision
def test_a_table_with_too_few_rows_is_named(run):
    options = dict(n_paths=50, n_jumps=1, throw=False)
    paths = run(TooFewRows(), 0.0, None, **options)
    assert set(np.unique(paths.status)) == {0, px.Status.INDEX_OUT_OF_RANGE}


@pytest.mark.long
@every_loop_and_precision
def test_rates_need_no_row_for_the_state_in_which_a_path_ends(run):
    class Ending(Counter):
        def ends(self, t, xc, xd):
            return xd == 3

    def stages(t, xc, xd):
        return jnp.array([1.0, 2.0, 3.0])[xd]

    assert run(Ending(stages), None, 0, n_paths=4, t1=99.0).ok.all()
    assert run(Counter(stages), None, 0, n_paths=4, n_jumps=3).ok.all()
    with pytest.raises(Exception, match="beyond its end"):
        run(Counter(stages), None, 0, n_paths=4, t1=99.0)


@both_precisions
def test_only_an_entry_that_is_used_counts():
    table, near = jnp.arange(1.0, 4), np.array([0, 1])
    matrix = jnp.ones((3, 2))

    def is_found(fn, i):
        return bool(jax.jit(lambda i: goes_beyond(fn, i))(i))

    for fn in (
        lambda i: table[i],
        lambda i: table[-1 - i],
        lambda i: jax.vmap(lambda k: table[i - k])(near),
        lambda i: table[i - near].sum(),
        lambda i: matrix[i - near] @ jnp.ones(2),
        lambda i: jnp.where(i > 0, jnp.exp(table[i]), 0),
        lambda i: jax.lax.cond(i > 0, lambda: table[i], lambda: 0.0),
    ):
        assert not is_found(fn, 2)
        assert is_found(fn, 3)
    for fn in (
        lambda i: table.at[i].get(mode="clip"),
        lambda i: table.at[i].get(mode="fill", fill_value=0),
        lambda i: jnp.where(i < 3, 1 + jnp.exp(table[i]), 0),
        lambda i: (table[i - near] * (i - near < 3)).sum(),
        lambda i: jnp.stack([table[i], table[i - 1]])[1],
        lambda i: jnp.interp(1.0 * i, table / 2, table),
        lambda i: jax.lax.cond(i < 3, lambda: table[i], lambda: 0.0),
        lambda i: jax.random.choice(jax.random.key(i), table, p=table / 6),
    ):
        assert not is_found(fn, 3)


@pytest.mark.long
@every_loop_and_precision
def test_a_write_beyond_the_end_fails_unless_it_is_meant(run):
    def filling(write):
        class Filling(Counter):
            def jump(self, t, xc, xd, channel, key):
                return write(xc, xd), xd + 1

        model = Filling(lambda *_: 1.0, lambda t, xc, xd: 0 * xc)
        return run(model, jnp.zeros(3), 0, n_paths=2, n_jumps=4, throw=False).status

    for write in (
        lambda x, n: x.at[n].set(1),
        lambda x, n: x.at[jnp.array([0, n])].add(1),
    ):
        assert (filling(write) == px.Status.INDEX_OUT_OF_RANGE).all()
    for write in (
        lambda x, n: x.at[n].set(1, mode="drop"),
        lambda x, n: jnp.where(n < 3, x.at[n].set(1), x),
        lambda x, n: x.at[n].add(jnp.where(n < 3, 1.0, 0.0)),
        lambda x, n: x + jnp.bincount(n[None], length=3),
    ):
        assert not filling(write).any()


TABLE = 1.0, 2.0, 3.0


@pytest.mark.long
@every_loop_and_precision
@pytest.mark.parametrize("by_time", [True, False])
def test_a_table_may_end_with_the_run_and_no_sooner(run, by_time):
    class Forced(px.PDMP):
        def flow(self, t, xc, xd):
            row = jnp.floor(t if by_time else xc[0]).astype(int)
            return jnp.array([1.0, jnp.asarray(TABLE)[row]])

    def until(t1):
        return run(Forced(), jnp.zeros(2), None, n_paths=2, t1=t1, throw=False)

    np.testing.assert_allclose(until(3.0).xc_final[:, 1], 6, 1e-5)
    assert (until(3.5).status == px.Status.INDEX_OUT_OF_RANGE).all()


@pytest.mark.long
def test_a_table_of_delays_with_too_few_rows_is_named():
    class Late(TooFewRows):
        def jump(self, t, xc, xd, channel, key):
            return xc, xd

        complete = jump

        def delay(self, t, xc, xd, channel, key):
            return jnp.array([1.0, 2.0])[channel]

    with pytest.raises(px.SimulationError, match="beyond its end"):
        px.ensemble(Late(), 0.0, None, key=KEY, n_paths=50, n_jumps=1)


class Arrivals(px.PDMP):
    rate: float = 1.0

    def initial_state(self):
        return 1.0, jnp.int32(0)

    def flow(self, t, xc, xd):
        return -xc

    def rates(self, t, xc, xd):
        return self.rate

    def jump(self, t, xc, xd, channel, key):
        return xc, xd + 1


def looked_up(count):
    return jnp.asarray(TABLE)[count]


def cubed(count):
    return (500 * count) ** 3  # int32 holds this for a count of 2, and not of 3


@pytest.mark.long
@both_precisions
@pytest.mark.parametrize(
    ("read", "status"),
    [(looked_up, px.Status.INDEX_OUT_OF_RANGE), (cubed, px.Status.INTEGER_OVERFLOW)],
)
def test_what_reads_a_path_fails_on_just_the_paths_that_leave_its_range(read, status):
    run = dict(key=KEY, n_paths=200, t1=2.0, throw=False)
    paths = px.ensemble(Arrivals(), **run)
    wanted = np.where(paths.xd_final > 2, status, 0)
    assert 0 < np.count_nonzero(wanted) < 200
    for ts in ([2.0], np.linspace(0, 2, 300)):
        saved = px.ensemble(Arrivals(), ts=ts, save=lambda t, xc, xd: read(xd), **run)
        np.testing.assert_array_equal(saved.status, wanted)

    def fn(path):
        return read(path.xd_final)

    np.testing.assert_array_equal(px.expectation(fn, Arrivals(), **run).status, wanted)
    assert px.summarize(fn, Arrivals(), **run).n_failed == np.count_nonzero(wanted)

    class Shown(Arrivals):
        def observables(self, t, xc, xd):
            return {"y": read(xd)}

    assert len(paths.path(wanted == 0).variables(Shown(), at="end")["y"])
    with pytest.raises(ValueError, match="In `observables`"):
        paths.variables(Shown(), at="end")


@pytest.mark.long
@pytest.mark.parametrize("read", [looked_up, cubed])
def test_inference_names_a_range_that_observe_or_a_score_leaves(read):
    def law(t, xc, xd):
        return px.noise.Normal(1.0 * read(xd), 1.0)

    def value(t, xc, xd):
        return read(xd)

    data = dict(key=KEY, ts=[2.0], data=np.array([[1.0], [2.0]]), steps=1)
    for call in (
        lambda: px.fit(Arrivals(), observe=law, **data),
        lambda: px.fit(Arrivals(), observe=value, **data),
        lambda: px.particle_filter(
            Arrivals(), key=KEY, ts=[2.0], data=[1], observe=law
        ),
        lambda: px.probability(Arrivals(), key=KEY, score=value, level=3e9, t1=2.0),
    ):
        with pytest.raises((ValueError, px.SimulationError), match="overflows, or an"):
            call()


@pytest.mark.long
def test_a_mean_may_mask_what_a_path_did_not_reach():
    def last_gain(path):
        return jnp.where(jnp.arange(2) < path.n_saved, path.xd - 1, 0).sum()

    run = dict(key=KEY, n_paths=100, n_jumps=2, ts=[0.5, 50.0], t1=50.0)
    assert not px.expectation(last_gain, Arrivals(), **run).status.any()


@pytest.mark.long
def test_a_random_start_a_network_and_the_data_keep_to_their_ranges():
    def level(key):
        return looked_up(jax.random.randint(key, (), 0, 4))

    def made(t, x, p):
        return looked_up(x["A"].astype(int))

    run = dict(key=KEY, n_paths=50, t1=0.0, throw=False)
    status = px.ensemble(Arrivals(), level, 0, **run).status
    assert set(np.unique(status)) == {0, px.Status.INDEX_OUT_OF_RANGE}
    network = px.networks.Network(
        [px.networks.Reaction("-> A", made)], species={"A": 0}
    )
    with pytest.raises(px.SimulationError, match="beyond its end"):
        px.simulate(network, key=KEY, t1=50.0)
    with jax.enable_x64(False):
        huge = px.ensemble(Arrivals(), 0.0, lambda k: jax.random.poisson(k, 5e9), **run)
        assert (huge.status == px.Status.INTEGER_OVERFLOW).all()
        with pytest.raises(ValueError, match="needs float64"):
            px.particle_filter(
                Arrivals(),
                key=KEY,
                ts=[1.0],
                data=np.array([3e9]),
                observe=lambda t, xc, xd: px.noise.Poisson(3e9 + xc),
            )
