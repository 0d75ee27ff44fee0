"""Compile for an H100 on a machine that has none, and count what would run.

    JAX_PLATFORMS=cpu python tests/gpu/h100.py xla|native [PROGRAM ...]

It needs jax-cuda12-plugin and jax-cuda12-pjrt at jax's version, and
nvidia-cuda-nvcc-cu12. It prints a line of JSON for each program and precision: for XLA
the launches and waits of a pass, and for native code what ptxas says of its kernels.
"""

import functools
import json
import os
import pathlib
import re
import subprocess
import sys
import tempfile
import warnings
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jax.experimental import topologies

# What XLA would ask the device. The figures are those of NVIDIA's H100 SXM.
H100 = {
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "shared_memory_per_core": 228 * 2**10,
    "l2_cache_size": 50 * 2**20,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 3350 * 10**9,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
LAUNCHES = ("fusion", "copy", "sort", "scatter", "custom-call")


def cuda_folder():
    from jax._src.lib import cuda_path  # that of the packages for CUDA 12 or 13

    return cuda_path


def h100():
    os.environ["XLA_FLAGS"] = (
        f"--xla_gpu_cuda_data_dir={cuda_folder()} --xla_gpu_autotune_level=0"
    )
    jax.devices()
    facts = " ".join(f"{name}: {value}" for name, value in H100.items())
    target = (
        f"gpu_device_info {{ {facts} cuda_compute_capability {{ major: 9 }} }} "
        'platform_name: "CUDA" dnn_version_info { major: 9 } '
        'device_description_str: "NVIDIA H100 80GB HBM3"'
    )
    found = topologies.get_topology_desc(
        platform="cuda", target_config=target, topology="1x1x1"
    )
    return found.devices[0]


def programs():
    """Each takes a key."""
    import pdmpjax as px

    gene, run = px.catalog.TwoStateGene(), dict(n_paths=4096, t1=1.0, throw=False)
    counted = dict(observe=lambda t, xc, xd: px.noise.Poisson(xc), ts=[1.0, 2.0])
    stiff = px.CHV(solver=diffrax.Kvaerno5())
    gene = jax.tree.map(lambda x: np.asarray(x, float), gene)

    def paths(model, **options):
        return lambda key: px.ensemble(model, key=key, ts=[1.0], **run, **options).xc

    def mean(model, key):
        return px.expectation(lambda path: path.xc_final, model, key=key, **run).mean

    def filtered(key):
        found = px.particle_filter(gene, key=key, data=[1, 2], throw=False, **counted)
        return found.log_likelihood

    def step_of_fit(key):
        value = px.likelihood(gene, data=np.ones((9, 2)), throw=False, **counted)
        slope, adam = (
            eqx.filter_grad(lambda model: -value(model, key))(gene),
            optax.adam(0.1),
        )
        return adam.update(slope, adam.init(slope))[0]

    def each_key(key):
        def one_path(own):
            return px.simulate(gene, key=own, t1=1.0, throw=False).xc_final

        return jax.vmap(one_path)(jax.random.split(key, 4096))

    def special(t, xc, xd):
        x = 1 / (2 + xc**2)
        names = (
            "acos asin asinh atan atanh cbrt cos cosh exp2 expm1 log1p log2 sin sinh"
        )
        total = sum(getattr(jnp, name)(x) for name in [*names.split(), "tan", "tanh"])
        total += lax.erf(x) + lax.erfc(x) + lax.lgamma(x) + jnp.acosh(1 / x)
        return 9 + total + jnp.atan2(x, t) + jnp.fmod(t, x) + x**t

    def rare(key):
        event = dict(score=lambda t, xc, xd: xc, level=9.9, t1=1.0, throw=False)
        return px.probability(gene, key=key, **event).mean

    functions = px.from_functions(
        flow=lambda t, xc, xd: -xc, rates=special, stoichiometry=[1]
    )
    return {
        "sir": lambda key: px.ensemble(px.catalog.SIR(), key=key, **run).xd_final,
        "saves": lambda key: (
            px.ensemble(
                px.catalog.MorrisLecar(), key=key, ts=np.linspace(0, 1, 100), **run
            ).xc
        ),
        "hodgkin-huxley": paths(
            px.catalog.HodgkinHuxley(), save_jumps=px.Record(size=16)
        ),
        "functions": lambda key: px.ensemble(functions, 1.0, 0, key=key, **run).n_jumps,
        "vmap": each_key,
        "probability": rare,
        "slice": functools.partial(one_slice, gene),
        "ensemble": paths(gene),
        "vector": paths(px.catalog.Neurons(n_neurons=3)),
        "boundary": paths(px.catalog.IntegrateAndFire()),
        "stiff": paths(px.catalog.MorrisLecar(), method=stiff),
        "gradient": lambda key: eqx.filter_grad(mean)(gene, key),
        "filter": filtered,
        "fit": step_of_fit,
    }


def one_slice(model, key):
    """What an ensemble launches outside `jit`."""
    from pdmpjax._api.arguments import OMITTED
    from pdmpjax._api.ensemble import make_job
    from pdmpjax._engine.run import lanes, threads

    options = dict(t1=1.0, ts=np.linspace(0, 1, 100))
    job = make_job(model, OMITTED, OMITTED, key, 4096, None, options)
    batch = lanes.PathRange(job.seed, np.int32(0), np.int32(4000))
    plan = lanes.plan_pool(job.driver, job.problem, batch, 4096, None)
    pool = lanes.empty_pool(job.driver, job.problem, plan, 4096, jnp.full)
    return threads._resume((job.driver, job.problem, plan, batch, np.int32(9)), pool)


def assembled(ptx):
    """The registers of a thread, and the bytes that it spills."""
    with tempfile.TemporaryDirectory() as folder:
        pathlib.Path(folder, "kernel.ptx").write_text(ptx)
        command = [f"{cuda_folder()}/bin/ptxas", "-v", "-arch=sm_90", "kernel.ptx"]
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    patterns = r"(\d+) registers", r"(\d+) bytes spill stores"
    return [max(map(int, re.findall(x, done.stderr))) for x in patterns]


def cost_of_kernels(module, kernels):
    """The calls of kernels, the loops on the host, and the most that a kernel needs."""
    most = map(max, zip(*map(assembled, set(kernels)), strict=True))
    return module.count('"__gpu$xla.gpu.ptx"'), module.count(" while("), *most


class Cost(NamedTuple):
    kernels: int
    waits: int


def cost_of_a_pass(module):
    """From the text of a compiled module. A wait is a branch, or a loop whose length
    the host does not know."""
    pattern = r"^(?:ENTRY )?%?([\w.-]+) \([^\n]*\{\n(.*?)^\}"
    bodies = {k: x.splitlines() for k, x in re.findall(pattern, module, re.M | re.S)}

    def inner(line):
        listed = re.findall(r"(?:body|to_apply|_computations?)=(\{.*?\}|[^\s,]+)", line)
        return re.findall(r"[\w.-]+", " ".join(listed))

    def kind(line):
        found = re.search(r"[\])}] ([a-z-]+)\(", line.partition(" = ")[2])
        return found and found[1]

    def cost(name):
        kernels = waits = 0
        for line in bodies[name]:
            kernels += kind(line) in LAUNCHES
            if kind(line) in ("while", "conditional", "call"):
                turns = re.search(r"known_trip_count\W+n\W+(\d+)", line)
                waits += kind(line) != "call" and not turns
                for own in map(cost, inner(line)):
                    kernels += own.kernels * (int(turns[1]) if turns else 1)
                    waits += own.waits * (int(turns[1]) if turns else 1)
        return Cost(kernels, waits)

    lines = (line for body in bodies.values() for line in body)
    loops = [
        x for x in lines if kind(x) == "while" and re.search(r'passes\)*/while"', x)
    ]
    costs = [cost(name) for line in loops for name in inner(line)]
    return Cost(*map(max, zip(*costs, strict=True)))


def main(compiler, *names):
    sharding = jax.sharding.SingleDeviceSharding(h100())
    jax.default_backend = lambda: "gpu"  # so that the library takes a GPU's choices
    os.environ["PDMPJAX_BACKEND"] = compiler
    from pdmpjax._compilers.native import call, kernel

    kernels, as_ptx = [], kernel.as_ptx
    kernel.as_ptx = lambda text: kernels.append(as_ptx(text)) or kernels[-1]
    call._obstacle_on_gpu = lambda: None  # it would launch a kernel
    warnings.filterwarnings("error", "pdmpjax runs a loop through XLA")
    for name in names or programs():
        for precision in ("float32", "float64"):
            kernels.clear()
            with jax.enable_x64(precision == "float64"):
                program = programs()[name]
                seeded = jax.jit(lambda seed, f=program: f(jax.random.key(seed)))
                seed = jax.ShapeDtypeStruct((), np.uint32, sharding=sharding)
                module = seeded.lower(seed).compile().as_text()
            cost = (
                cost_of_kernels(module, kernels) if kernels else cost_of_a_pass(module)
            )
            print(json.dumps([name, precision, *cost]), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
