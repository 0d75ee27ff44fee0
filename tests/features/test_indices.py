"""An index out of range fails a path, if the entry that it reads is used."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import Counter, both_precisions, every_loop_and_precision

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
