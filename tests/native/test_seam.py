"""Where native code meets JAX: what it takes or leaves to XLA, and its lifetime."""

import concurrent.futures
import gc
import logging
import mmap
import os
import platform
import subprocess
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import KEY, assert_poisson, long, through_xla
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

import pdmpjax as px
from pdmpjax._compilers.native import function, handler, machine
from pdmpjax._compilers.native.call import (
    as_one_program,
    lane_by_lane,
    natively,
    side_by_side,
)
from pdmpjax._compilers.native.code import ir

TARGETS = [
    ("x86_64-unknown-linux-gnu", "haswell", "+avx2,+fma", b"\x7fELF"),
    ("x86_64-unknown-linux-gnu", "skylake-avx512", "+avx512f", b"\x7fELF"),
    ("x86_64-unknown-linux-gnu", "x86-64", "", b"\x7fELF"),
    ("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon", b"\x7fELF"),
    ("arm64-apple-macosx14.0.0", "apple-m1", "+neon", b"\xcf\xfa\xed\xfe"),
    ("x86_64-pc-windows-msvc", "haswell", "+avx2,+fma", b"\x7fELF"),
]


@pytest.fixture
def heard(caplog, monkeypatch):
    """What the logger has said since the last question."""
    monkeypatch.delenv("PDMPJAX_BACKEND", raising=False)
    caplog.set_level(logging.DEBUG, "pdmpjax")

    def said():
        text = " ".join(x.getMessage() for x in caplog.records if x.name == "pdmpjax")
        caplog.clear()
        return text

    return said


def counter(through=lambda x: x):
    """A new class, so that nothing has been compiled for it."""

    class Counter(px.PDMP):
        secret_name_of_a_rate: float = 3.0

        def initial_state(self):
            return 0.0, 0

        def flow(self, t, xc, xd):
            return xd - xc

        def rates(self, t, xc, xd):
            return through(self.secret_name_of_a_rate + 0 * xc)

        def jump(self, t, xc, xd, channel, key):
            return xc, xd + 1

    return Counter


def counts(model, key=KEY, **options):
    return px.ensemble(model, key=key, n_paths=50, t1=2.0, **options).n_jumps


def final_count(path):
    return path.xd_final


def observe(t, xc, xd):
    return px.noise.Poisson(1 + xc)


VERBS = {
    "ensemble": counts,
    "under jit": lambda model: jax.jit(lambda key: counts(model, key))(KEY),
    "simulate": lambda model: px.simulate(model, key=KEY, t1=2.0),
    "vmap": lambda model: jax.vmap(lambda key: px.simulate(model, key=key, t1=2.0))(
        jax.random.split(KEY, 5)
    ),
    "summarize": lambda model: px.summarize(
        final_count, model, key=KEY, n_paths=50, t1=1
    ),
    "gradient": lambda model: jax.grad(
        lambda x: (
            px.expectation(final_count, type(model)(x), key=KEY, n_paths=50, t1=1).mean
        )
    )(2.0),
    "filter": lambda model: px.particle_filter(
        model, key=KEY, ts=[1.0, 2.0], data=np.array([1, 3]), observe=observe
    ),
    "likelihood": lambda model: px.log_likelihood(model, jumps=np.array([0.5]), t1=1.0),
    "stiff": lambda model: counts(model, method=px.CHV(solver=px.AutoStiff())),
    "stiff path": lambda model: px.simulate(
        model, key=KEY, t1=2.0, method=px.CHV(solver=diffrax.Kvaerno5())
    ),
    "stationary": lambda model: px.stationary(
        px.catalog.TwoStateGene(), key=KEY, n_paths=50
    ),
    "probability": lambda model: px.probability(
        model, key=KEY, score=lambda t, xc, xd: xd, level=9, t1=1.0
    ),
    "smooth": lambda model: VERBS["filter"](model).smooth(key=KEY, n_paths=4),
    "fit": lambda model: px.fit(model, data=np.ones((9, 2)), steps=2, **OBSERVED),
    "fit of a series": lambda model: px.fit(
        model, key=KEY, data=px.TimeSeries([1, 3], ts=[1, 2]), observe=observe, steps=2
    ),
}
OBSERVED = dict(key=KEY, ts=[1.0, 2.0], observe=observe)
SLOW = "stiff path", "stationary", "probability", "smooth", "fit", "fit of a series"


@pytest.mark.filterwarnings("ignore:The fit")
@pytest.mark.parametrize("verb", [long(x) if x in SLOW else x for x in VERBS])
def test_native_code_is_the_default(heard, verb):
    VERBS[verb](counter()())
    said = heard()
    assert "native code" in said
    assert "XLA" not in said


def unknown_primitive(x):
    primitive = Primitive("twice")
    primitive.def_abstract_eval(lambda x: x)
    batching.defvectorized(primitive)
    mlir.register_lowering(primitive, mlir.lower_fun(lambda x: x, False))
    return primitive.bind(x)


def callback(x):
    return jax.pure_callback(lambda x: x, x, x, vmap_method="expand_dims")


@pytest.mark.filterwarnings("ignore:.*dtmax")
@pytest.mark.parametrize(
    ("through", "reason"),
    [
        (unknown_primitive, "twice"),
        (callback, "callback"),
        (lambda x: abs(x + 0j), "complex"),
    ],
)
def test_what_has_no_rule_runs_through_xla(heard, through, reason):
    wanted = counts(counter()())
    heard()
    model = counter(through)()
    with pytest.warns(UserWarning, match=f"through XLA, because.*{reason}") as caught:
        for _ in range(2):
            np.testing.assert_array_equal(counts(model), wanted)
    assert sum("through XLA" in str(each.message) for each in caught) == 1
    said = heard()
    assert reason in said
    assert "native code" not in said


@pytest.mark.parametrize(
    ("name", "broken", "reason"),
    [
        ("ffi_version", lambda: (1, 0), "FFI version"),
        ("_Loader", None, "llvmlite cannot run"),
    ],
)
@through_xla
def test_an_unfit_host_runs_xla(heard, monkeypatch, name, broken, reason):
    monkeypatch.setattr(handler, name, broken)
    monkeypatch.setattr(handler, "loader", handler._started.__wrapped__)
    assert counts(counter()()).sum() > 0
    assert reason in heard()


def test_the_environment_chooses_the_compiler_at_each_call(heard, monkeypatch):
    model = counter()()
    wanted = counts(model)
    assert "native code" in heard()
    monkeypatch.setenv("PDMPJAX_BACKEND", "xla")
    np.testing.assert_array_equal(counts(model), wanted)
    assert "native code" not in heard()
    monkeypatch.setenv("PDMPJAX_BACKEND", "llvm")
    with pytest.raises(ValueError, match="PDMPJAX_BACKEND is 'llvm'"):
        counts(model)


def test_an_exported_program_holds_no_native_code(heard):
    run = jax.jit(lambda key: counts(counter()(), key, throw=False))
    exported = jax.export.export(run)(KEY)
    assert "exported" in heard()
    assert handler.TARGET not in exported.mlir_module()
    np.testing.assert_array_equal(exported.call(KEY), run(KEY))


def test_a_branch_that_no_lane_takes_is_skipped():
    """XLA computes both sides under `vmap`, and would not come back from this one."""

    def endless(x):
        return lax.while_loop(lambda y: y == y, jnp.sin, x)

    def one(x):
        return as_one_program(lambda: lax.cond(x < 0, endless, jnp.exp, x))

    x = jnp.linspace(0, 1, 40)
    np.testing.assert_allclose(jax.jit(jax.vmap(one))(x), np.exp(x), rtol=1e-15)


def test_the_program_composes_with_jax():
    def plain(x, y):
        return jnp.sin(x * y).sum()

    def native(x, y):
        return as_one_program(lambda: plain(x, y))

    x, y = np.arange(30.0).reshape(2, 5, 3), np.arange(5.0)
    for transform in (lambda f: f, jax.grad, jax.jacfwd):
        ours, theirs = (
            jax.jit(jax.vmap(jax.vmap(transform(f)), (0, None)))(x, y)
            for f in (native, plain)
        )
        np.testing.assert_allclose(ours, theirs, atol=1e-13)


def test_an_operand_that_is_updated_in_place_is_still_the_caller_s():
    def run(x):
        return (
            as_one_program(lambda: x.at[3].add(1).sum()),
            as_one_program(lambda: x.at[4].set(0)),
            x,
        )

    x = jnp.ones(100)
    total, changed, same = jax.jit(run)(x)
    assert (total, changed.sum(), same.sum(), x.sum()) == (101, 99, 100, 100)


def test_exact_powers_are_exact():
    pairs = [(b, n) for b in range(2, 30) for n in range(54) if b**n < 2**53]
    x, y = np.array(pairs, float).T
    found = jax.jit(lambda x, y: as_one_program(lambda: x**y))(x, y)
    np.testing.assert_array_equal(found, [b**n for b, n in pairs])


@through_xla
def test_a_program_that_is_too_long_runs_through_xla(heard, monkeypatch):
    wanted = counts(counter()())
    monkeypatch.setattr(ir, "_MOST_INSTRUCTIONS", 100)
    np.testing.assert_array_equal(counts(counter()()), wanted)
    assert "too long" in heard()


@pytest.fixture(scope="module")
def programs():
    """Those of a loop with saves and special functions, a gradient and a sampler."""
    found, write = [], function.write
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("PDMPJAX_BACKEND", raising=False)
        patch.setattr(function, "write", lambda x, n: found.append(x) or write(x, n))
        model = counter(lambda x: x + jnp.arctan(x) ** 0.3 + jnp.sin(x))()
        counts(model, ts=np.linspace(0, 2, 40))
        VERBS["gradient"](counter()())
        sample = jax.vmap(
            lambda key: as_one_program(lambda: jax.random.poisson(key, 20.0))
        )
        jax.jit(sample)(jax.random.split(KEY, 40))
    assert len(found) >= 3
    return found


def test_the_code_compiles_for_other_machines_and_holds_no_text_of_the_user(programs):
    for *machine_of, magic in TARGETS:
        target = machine.Target(*machine_of)
        for program in programs:
            text = handler.task_text(function.write(program, target), target)
            assert "secret_name" not in text
            assert "Counter" not in text
            assert machine.compile_module(text, target).startswith(magic)
        assert machine.compile_module(handler.own_text(3), target).startswith(magic)


def _scaler(factor):
    return jax.jit(lambda x: as_one_program(lambda: x * factor))


def test_code_is_freed_with_its_program():
    libraries = handler.loader().libraries
    earlier, programs = set(libraries), [_scaler(x) for x in range(100, 120)]
    assert [program(2.0) for program in programs] == list(range(200, 240, 2))
    own = libraries.keys() - earlier
    assert len(own) == len(programs)
    del programs
    jax.clear_caches()
    gc.collect()
    assert _scaler(99)(2.0) == 198
    assert not own & libraries.keys()


def test_code_that_was_freed_too_early_is_loaded_again():
    run = _scaler(77)
    assert run(1.0) == 77
    handler.loader().wanted.clear()
    assert _scaler(78)(1.0) == 78
    assert run(2.0) == 154


WINDOWS = machine.Target(*TARGETS[-1][:3])
x86_linux = pytest.mark.skipif(
    (sys.platform, platform.machine()) != ("linux", "x86_64"), reason="runs x86 ELF"
)


@x86_linux
def test_code_for_windows_links_and_asks_only_for_what_windows_has(
    programs, monkeypatch
):
    """The C library of this system stands in for that of Windows. Nothing is run."""
    monkeypatch.setattr(machine, "host", lambda: WINDOWS)
    for program in programs:
        text = handler.task_text(function.write(program, WINDOWS), WINDOWS)
        code = machine.compile_module(text, WINDOWS)
        assert machine.link(code, handler.ENTRY, imports={"__chkstk": 1})[handler.ENTRY]


UNDER_THE_LINKER_OF_WINDOWS = """
import mmap, llvmlite.binding as llvm, numpy as np, os, random
os.environ["PDMPJAX_BACKEND"] = "xla"  # so that importing links nothing yet
import jax, jax.numpy as jnp, pdmpjax as px
from pdmpjax._compilers.native import machine
from pdmpjax._compilers.native.call import as_one_program

def without_jit_link(use_jit_link, make=llvm.create_lljit_compiler, **options):
    assert not use_jit_link
    return make(**options)

def paths():
    model = px.catalog.MorrisLecar()
    run = lambda key: px.ensemble(model, key=key, n_paths=200, t1=20.0).xc_final
    return jax.jit(run)(jax.random.key(0))

wanted = paths()
machine.Target.is_windows, llvm.create_lljit_compiler = True, without_jit_link
del os.environ["PDMPJAX_BACKEND"]
holes, far, x = [], [], jnp.linspace(0, 1, 9)
for k in range(60):  # a long session leaves small holes that lie gigabytes apart
    far.append(mmap.mmap(-1, 2**29, access=mmap.ACCESS_READ))
    holes += [mmap.mmap(-1, 4096 * (1 + k % 3)) for _ in range(2)]
    del holes[random.Random(k).randrange(len(holes))]
    found = jax.jit(lambda x: as_one_program(lambda: jnp.arctan(jnp.exp(x + k))))(x)
    np.testing.assert_allclose(found, np.arctan(np.exp(x + k)), rtol=1e-12)
np.testing.assert_allclose(paths(), wanted, atol=1e-6)
"""


@x86_linux
@pytest.mark.long
def test_paths_run_under_the_linker_of_windows():
    command = [sys.executable, "-W", "error", "-c", UNDER_THE_LINKER_OF_WINDOWS]
    subprocess.run(command, env=os.environ | {"JAX_ENABLE_X64": "1"}, check=True)


def test_code_loads_into_scattered_memory(programs):
    """Long sessions leave small holes that lie gigabytes apart."""
    module = function.write(programs[0], machine.host())
    text = handler.task_text(module, machine.host())
    code, rng = machine.compile_module(text, machine.host()), np.random.default_rng(0)
    loaded, large, small = [], [], []
    for i in range(300):
        loaded.append(machine.link(code, handler.ENTRY))
        large.append(mmap.mmap(-1, 2**27, access=mmap.ACCESS_READ))
        small.append(mmap.mmap(-1, 4096 * int(rng.integers(1, 10))))
        for kept in [loaded] * (i % 3 == 0) + [small] * (i % 2 == 0):
            del kept[rng.integers(len(kept))]
    assert len({x[handler.ENTRY] for x in loaded}) == len(loaded)


def test_threads_may_compile_and_run_at_once():
    with concurrent.futures.ThreadPoolExecutor(4) as threads:
        found = list(threads.map(lambda k: float(_scaler(k % 7 + 2)(1.0)), range(28)))
    assert found == [k % 7 + 2 for k in range(28)]


SCRIPT = """
import pathlib, pickle, sys
import jax
from jax.experimental import serialize_executable
import pdmpjax as px
from pdmpjax._compilers.native import handler

file, key = pathlib.Path(sys.argv[1]), jax.random.key(0)
model = px.catalog.SIR()
run = jax.jit(lambda key: px.simulate(model, key=key, t1=99, throw=False).t_final)
if file.exists():
    stored = pickle.loads(file.read_bytes())
    compiled = serialize_executable.deserialize_and_load(*stored)
else:
    compiled = run.lower(key).compile()
    file.write_bytes(pickle.dumps(serialize_executable.serialize(compiled)))
print(compiled(key), run(key))
"""


@pytest.mark.long
def test_a_compiled_program_runs_in_another_process(tmp_path):
    settings = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
    command = [sys.executable, "-c", SCRIPT, str(tmp_path / "program")]
    for _ in range(2):
        assert subprocess.check_output(command, env=settings).split() == [b"99.0"] * 2


def built_anew(x, y):
    return side_by_side(lambda a, b: a * 2 - b)(x, y)


@pytest.mark.parametrize(
    "turn",
    [
        lambda x, y: (built_anew(y, y[::-1]), y),
        lambda x, y: (built_anew(y, y), x),
        lambda x, y: (built_anew(x[::-1], y), y),
        lambda x, y: (z := built_anew(y, y[::-1]), z),
        lambda x, y: (z := built_anew(y, y[::-1]), z[::-1] + x),
        lambda x, y: (y, y),
        lambda x, y: lax.cond(
            x[0] > y[0], lambda: (built_anew(y, y[::-1]), x), lambda: (x + 3, y)
        ),
    ],
)
def test_an_array_is_built_in_the_place_of_one_only_if_that_is_finished_with(turn):
    def turns(x, y):
        written_out = lax.fori_loop(0, 2, lambda _, z: turn(*z), (x, y), unroll=True)
        return lax.fori_loop(0, 5, lambda _, z: turn(*z), written_out)

    x, y = np.random.default_rng(0).integers(-9, 9, (2, 64))
    found = jax.jit(lambda *z: as_one_program(lambda: turns(*z)))(x, y)
    np.testing.assert_array_equal(found, turns(x, y))


@pytest.mark.parametrize("alone", [False, True])
def test_large_arrays_are_joined_and_indexed_alike_in_lanes_and_alone(alone):
    order = np.random.default_rng(0).permutation(150)

    def mixed(x, i):
        joined = jnp.concatenate([x[-1:], jnp.pad(x, (2, 3), constant_values=7), 2 * x])
        # The first index is known to be in range, and the others are not.
        return joined[order] + joined[order + i] + joined[3 * order // 2 + 60]

    def native(x, i):
        return natively(lambda: mixed(x, i), alone=alone)

    inputs = np.random.default_rng(1).random((5, 100)), np.array([-400, -3, 0, 90, 400])
    expected = jax.vmap(lambda x, i: mixed(jnp.asarray(x), i))(*inputs)
    np.testing.assert_allclose(jax.jit(jax.vmap(native))(*inputs), expected)


@pytest.mark.parametrize("size", [128, 131])
def test_loops_are_fused_only_if_each_turn_reads_what_it_wrote(size):
    def sums(x):
        y = jnp.exp(x) * x
        same, ahead = y.sum(), (y * jnp.roll(x, 1)).sum()
        z = jnp.exp(y / same) + y
        return same, ahead, z[::-1] @ y, z, jnp.exp(z)[: size // 2].sum(), z.max()

    x = jnp.linspace(0, 1, size)
    found = jax.jit(lambda x: natively(lambda: sums(x)))(x)
    for ours, theirs in zip(found, sums(x), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5)


def _sparse_loop(a, b, n):
    return lax.fori_loop(0, n, lambda i, x: x.at[7 * i].add(b[i] + x[0]), a), b, n + 1


@pytest.mark.parametrize("size", [6, 80])
@pytest.mark.parametrize(
    "update",
    [
        _sparse_loop,
        lambda a, b, n: (b, a, n),
        lambda a, b, n: (a[::-1] + b, b.at[n].set(a.sum()), n),
        lambda a, b, n: (lax.fori_loop(0, n, lambda _, x: jnp.roll(x, 1), a), a, n),
    ],
)
def test_lanes_that_take_turns_keep_to_their_own_numbers(update, size):
    def member(a, n):
        def in_turn(where, *state):
            return lane_by_lane(where, lambda x: update(*x), state)

        first = in_turn(n % 3 > 0, 2 * a, jnp.arange(size, dtype=a.dtype), n)
        twice = lax.cond(
            n % 2 > 0, lambda: in_turn(n > 2, *first[:1] * 2, n), lambda: first
        )
        return first, twice, in_turn(n < 9, a + 1, a, n)

    rows, counts = jnp.arange(11.0 * size).reshape(11, size), jnp.arange(11)
    found = jax.jit(lambda *x: natively(lambda: side_by_side(member)(*x)))(rows, counts)
    jax.tree.map(np.testing.assert_array_equal, found, jax.vmap(member)(rows, counts))


def test_this_jaxlib_can_call_native_code():
    assert not isinstance(handler.loader(), str)


@pytest.mark.parametrize(
    ("name", "change", "is_known"),
    [
        ("CallFrame", lambda fields: fields + "*more; ", True),
        ("CallFrame", lambda fields: fields.replace("*ctx; ", "*ctx; *more; "), False),
        ("Args", lambda fields: fields + "*more; ", False),
        ("Buffer", lambda fields: "", False),
        ("Api", lambda fields: fields.replace("*Stream_Get; ", ""), False),
    ],
)
def test_a_later_jaxlib_is_known_by_its_structures(name, change, is_known):
    found = handler.ffi_structures()
    assert handler._has_known_layout(found | {name: change(found[name])}) == is_known


ON_TWO_DEVICES = """
import logging, sys, jax, pdmpjax as px
logging.basicConfig(stream=sys.stdout)
logging.getLogger("pdmpjax").setLevel(logging.INFO)
model, key = px.catalog.Gene(), jax.random.key(0)
jax.jit(lambda key: px.ensemble(model, key=key, n_paths=64, t1=1, ts=[1]).xc).lower(key)
"""


@pytest.mark.long
def test_each_of_several_devices_runs_native_code():
    command, more = [sys.executable, "-c", ON_TWO_DEVICES], {"JAX_NUM_CPU_DEVICES": "2"}
    said = subprocess.check_output(command, env=os.environ | more, text=True)
    assert "native code" in said and "XLA" not in said


class Lamp(px.PDMP):
    """Its schedule and its rate come from large arrays of parameters."""

    on: jax.Array
    weights: jax.Array

    def flow(self, t, xc, xd):
        return 1.0 * xd

    def rates(self, t, xc, xd):
        return jnp.where(xd, (self.weights @ self.weights).max(), 0)

    def jump(self, t, xc, xd, channel, key):
        return xc, xd

    def scheduled_times(self):
        return jnp.sort(jnp.concatenate([self.on + 0.5, self.on]))

    def scheduled_jump(self, t, xc, xd, index, key):
        return xc, 1 - xd


@pytest.mark.long
@pytest.mark.parametrize("by_path", [False, True])
def test_large_invariants_leave_the_loop_and_so_need_no_xla(by_path):
    """A warning of XLA would fail this test."""
    on, weights = np.arange(300.0)[::-1], np.eye(50) * np.arange(1, 51) / 25
    if by_path:
        on, weights = on[-40:], weights[::7, ::7]
    model = Lamp(px.PerPath(np.tile(on, (500, 1))) if by_path else on, weights)
    paths = px.ensemble(model, 0.0, 0, key=KEY, n_paths=500, t1=9.75)
    np.testing.assert_allclose(paths.xc_final, 5, 1e-6)
    assert_poisson(paths.n_jumps - 20, 4 * 5)


def test_a_loop_on_the_parameters_stays_behind_its_guard():
    class Guarded(px.PDMP):
        stride: float = 0.0

        def rates(self, t, xc, xd):
            def walked():
                return jax.lax.while_loop(
                    lambda s: s < 1, lambda s: s + self.stride, 0.0
                )

            return jax.lax.cond(self.stride > xd, walked, lambda: 1.0)

        def jump(self, t, xc, xd, channel, key):
            return xc, xd + 1

    assert px.simulate(Guarded(), None, 0, key=KEY, n_jumps=3).xd_final == 3
