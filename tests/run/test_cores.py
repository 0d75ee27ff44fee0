"""Every core works, under `jit` too, and their number changes no bit of a result."""

import os
import signal
import subprocess
import sys
import threading
import time

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, STANDARD_ERRORS, both_precisions, long
from jax import lax

import pdmpjax as px
from pdmpjax._compilers.native.call import as_one_program, in_tasks
from pdmpjax._compilers.xla import resources
from pdmpjax._compilers.xla.interrupts import workers

TS = np.arange(1.0, 5)
COUNTS = np.random.default_rng(0).poisson(3, (11, len(TS)))


def counted(t, xc, xd):
    return px.noise.Poisson(xc + 0.1)


def paths(model, n_paths, **options):
    def run(key):
        found = px.ensemble(model, key=key, n_paths=n_paths, **options)
        # XLA's sums must not see how the paths were shared out either.
        return found, jax.tree.map(lambda x: x.mean(0), found.xc_final)

    return run


class Coupled(px.PDMP):
    """With so many parameters that its gradient is replayed."""

    weights: jax.Array

    def initial_state(self):
        return jnp.ones(3), 0

    def flow(self, t, xc, xd):
        return jnp.tanh(self.weights @ xc) + xd - xc

    def rates(self, t, xc, xd):
        return 1 + jnp.tanh(xc[0]) ** 2

    def jump(self, t, xc, xd, channel, key):
        return xc, 1 - xd


def gradient(make):
    def mean(model, key):
        run = dict(key=key, n_paths=700, t1=2.0)
        return px.expectation(lambda path: path.xc_final.sum(), model, **run).mean

    return lambda key: eqx.filter_grad(mean)(jax.tree.map(jnp.asarray, make()), key)


def each_key(key):
    def one(own):
        return px.simulate(px.catalog.Gene(), key=own, t1=3.0, ts=[1.0, 2.0]).xc

    return jax.vmap(jax.vmap(one))(jax.random.split(key, (3, 37)))


def filtered(data, n_particles, **options):
    run = dict(data=data, observe=counted, n_particles=n_particles, **options)
    model = px.catalog.TwoStateGene()
    return lambda key: px.particle_filter(model, key=key, **run).log_likelihoods


PROGRAMS = {
    "boundaries": paths(px.catalog.IntegrateAndFire(), 1237, t1=9.0, ts=[1.0, 8.0]),
    "few paths": paths(px.catalog.MorrisLecar(), 13, t1=50.0, ts=np.arange(0, 50, 0.2)),
    "stiff": paths(
        px.catalog.Gene(), 300, t1=4.0, method=px.CHV(solver=diffrax.Kvaerno5())
    ),
    "delays": paths(px.catalog.DelayedDegradation(), 300, t1=4.0),
    "scan": lambda key: lax.map(
        paths(px.catalog.Gene(), 200, n_jumps=9), jax.random.split(key, 3)
    ),
    "tangents": gradient(px.catalog.TwoStateGene),
    "replay": gradient(lambda: Coupled(np.eye(3)[::-1] / 2)),
    "vmap": each_key,
    "panel": filtered(px.TimeSeries(COUNTS, ts=TS), 64),
    "lone series": filtered(COUNTS[0], 8192, ts=TS),
}


@pytest.mark.parametrize("wrap", [jax.jit, long(lambda fn: fn)], ids=["jit", "eager"])
@pytest.mark.parametrize("name", ["boundaries", *map(long, list(PROGRAMS)[1:])])
def test_the_same_key_gives_the_same_bits(name, wrap, monkeypatch):
    found = []
    for count in ("1", "5"):
        monkeypatch.setenv("PDMPJAX_NUM_THREADS", count)
        found.append(jax.device_get(wrap(lambda key: PROGRAMS[name](key))(KEY)))
    jax.tree.map(np.testing.assert_array_equal, *found)


@pytest.mark.parametrize("limit", [1, 2])
@pytest.mark.parametrize(
    "name", ["boundaries", *map(long, ("scan", "tangents", "replay", "vmap", "panel"))]
)
def test_as_many_threads_work_as_are_allowed(name, limit, monkeypatch):
    if limit > resources.n_threads():
        pytest.skip("too few cores")
    monkeypatch.setenv("PDMPJAX_NUM_THREADS", str(limit))
    run, seen, done = jax.jit(lambda key: PROGRAMS[name](key)), {0}, threading.Event()
    jax.block_until_ready(run(KEY))

    def watch():
        while not done.wait(1e-4):
            seen.add(workers.n_busy)

    (watcher := threading.Thread(target=watch)).start()
    for turn in range(20_000):  # a busy machine may take many to run all three at once
        jax.block_until_ready(run(KEY))
        if turn >= 20 and limit in seen:
            break
    done.set()
    watcher.join()
    assert limit in seen and (limit > 1 or max(seen) == 1)


def test_tasks_flush_subnormal_numbers_and_keep_to_their_own_rows():
    shared, rows = jnp.full(50, 1e-300), jnp.arange(7 * 50.0).reshape(7, 50)

    def task(row):
        own = shared.at[row[0].astype(int) // 50].mul(1e-15)
        return lax.fori_loop(0, 10**6, lambda k, x: x.at[k % 9].add(1), row), own

    found = jax.jit(lambda rows: in_tasks(task, rows))(rows)
    jax.tree.map(np.testing.assert_array_equal, found, jax.jit(jax.vmap(task))(rows))
    assert np.count_nonzero(np.asarray(found[1]).view(np.int64)) == 7 * 49


@pytest.mark.parametrize("sizes", [(1, 1), (2, 35), (35, 2), (3, 0)])
def test_nested_batches_find_their_members(sizes):
    def halvings(x, y, z):
        return lax.while_loop(lambda a: a > z, lambda a: a / 2, x * y)

    def nested(fn):
        return jax.vmap(jax.vmap(fn, (0, None, 0)), (0, 0, None))

    random = np.random.default_rng(0)
    inputs = [random.uniform(1, 99, shape) for shape in (sizes, sizes[0], sizes[1])]
    found = jax.jit(nested(lambda *x: as_one_program(lambda: halvings(*x))))(*inputs)
    np.testing.assert_array_equal(found, nested(halvings)(*inputs))


@both_precisions
def test_a_jacobian_under_jit_at_a_real_size():
    """On jax 0.10.2, which is therefore excluded, it came out five times too small."""

    def estimate(x):
        model, run = px.catalog.TwoStateGene(*x), dict(key=KEY, n_paths=4096, t1=3.0)
        return px.expectation(lambda path: path.xd_final * jnp.ones(32), model, **run)

    def chance_on(on, off=2.0):
        return on / (on + off) * (1 - jnp.exp(-3 * (on + off)))

    x = jnp.array([1.0, 2.0, 10.0])
    slopes = jax.jit(jax.jacfwd(lambda x: estimate(x).mean))(x)[:, 0]
    stderr = 0.0104  # of one such slope, from px.estimate_gradient
    assert np.all(abs(slopes - jax.grad(chance_on)(1.0)) < STANDARD_ERRORS * stderr)


INTERRUPTED = """
import os, signal, sys, threading, time, warnings
import jax, jax.numpy as jnp, numpy as np, pdmpjax as px
from pdmpjax._compilers.xla.interrupts import workers

signal.signal(signal.SIGINT, signal.default_int_handler)
warnings.simplefilter("ignore")
key, gene = jax.random.key(0), px.catalog.TwoStateGene
endless = dict(key=key, max_jumps=2**30)
law = lambda t, xc, xd: px.noise.Poisson(xc + 0.1)
last = lambda path: path.xc_final
series = lambda t, n: px.TimeSeries(np.ones((n, 2)), ts=[t, 2 * t])

def mean(rate, t):
    return px.expectation(last, gene(rate), n_paths=64, t1=t, **endless).mean

def run(verb, t):
    if verb == "simulate":
        return px.simulate(gene(), t1=t, **endless).t_final
    if verb == "vmap":
        one = lambda key: px.simulate(gene(), t1=t, **endless | {"key": key}).t_final
        return jax.vmap(one)(jax.random.split(key, 64))
    if verb == "summarize":
        return px.summarize(last, gene(), n_paths=64, t1=t, **endless).mean
    if verb == "gradient":
        return jax.grad(mean)(1.0, t)
    if verb in ("series", "panel"):
        data = series(t, 1 if verb == "series" else 3000)
        return px.particle_filter(gene(), data=data, observe=law, **endless).ess
    if verb == "fit":
        data = dict(data=np.ones((9, 1)), ts=[t], observe=law)
        if px.fit(gene(), steps=1, **data, **endless).stopped:
            raise KeyboardInterrupt
    if verb == "probability":
        event = dict(score=lambda t, xc, xd: xc, level=11 if t > 1 else 1)
        return px.probability(gene(), t1=t, n_paths=4096, **event, **endless).mean

def press(sent):
    calm = time.monotonic()
    while time.monotonic() < calm + 0.2:  # until native code has been running a while
        time.sleep(0.002)
        calm = calm if workers.n_busy else time.monotonic() - 0.1
    sent.append(time.process_time())
    os.kill(os.getpid(), signal.SIGINT)

for verb in sys.argv[1:]:
    before, sent = run(verb, 1.0), []
    threading.Thread(target=press, args=(sent,), daemon=True).start()
    try:
        jax.block_until_ready(run(verb, 1e8))
    except KeyboardInterrupt:
        time.sleep(0.1)
        print(verb, time.process_time() - sent[0], workers.n_busy)
    np.testing.assert_array_equal(run(verb, 1.0), before)
"""


@pytest.mark.long
def test_ctrl_c_stops_every_verb_and_leaves_nothing_running():
    """Each would run for hours. The time is that of two busy processors."""
    verbs = "simulate vmap summarize gradient series panel fit probability".split()  # noqa: SIM905
    command = [sys.executable, "-c", INTERRUPTED, *verbs]
    settings = os.environ | {"PDMPJAX_NUM_THREADS": "2", "JAX_ENABLE_X64": "1"}
    said = subprocess.check_output(command, env=settings, text=True, timeout=600)
    rows = [line.split() for line in said.splitlines()]
    assert [row[0] for row in rows] == verbs
    assert all(float(seconds) < 2 and busy == "0" for _, seconds, busy in rows), said


def test_a_handler_of_the_users_own_lets_the_run_finish():
    heard = []
    old = signal.signal(signal.SIGINT, lambda *_: heard.append(True))
    run = dict(key=KEY, max_jumps=2**30)

    def press():
        while not workers.n_busy:
            time.sleep(0.001)
        signal.raise_signal(signal.SIGINT)

    try:
        px.simulate(px.catalog.TwoStateGene(), t1=1.0, **run)
        threading.Thread(target=press, daemon=True).start()
        path = px.simulate(px.catalog.TwoStateGene(), t1=1e6, **run)
    finally:
        signal.signal(signal.SIGINT, old)
    assert heard and path.t_final == 1e6
