"""The five small workloads, and the timing that all benchmarks share."""

import dataclasses
import os
import platform
import time

import jax
import numpy as np

import pdmpjax as px

jax.config.update("jax_enable_x64", True)

CORES = (
    len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
)


@dataclasses.dataclass(frozen=True)
class Workload:
    name: str
    model: px.PDMP
    n_paths: int
    tolerance: float = 1e-6
    t1: float | None = None
    n_jumps: int | None = None
    n_saves: int = 0
    more: dict = dataclasses.field(default_factory=dict)  # keywords of the run
    peer: str = "scalar_chv"  # a file in the folder c
    tables: dict = dataclasses.field(default_factory=dict)  # for the peer's globals

    @property
    def ts(self):
        return np.linspace(0, self.t1, self.n_saves) if self.n_saves else None

    def options(self, method=px.CHV):
        solving = method(rtol=self.tolerance, atol=self.tolerance)
        return (
            dict(t1=self.t1, n_jumps=self.n_jumps, ts=self.ts, method=solving)
            | self.more
        )


_HAWKES = px.catalog.Hawkes()
_KICKS = np.asarray(_HAWKES.neighbours) * _HAWKES.excitation
WORKLOADS = {
    workload.name: workload
    for workload in (
        Workload("gene", px.catalog.Gene(), 65_536, n_jumps=50),
        Workload("example 3", px.catalog.Example3(), 65_536, 1e-10, n_jumps=3),
        Workload("Morris-Lecar", px.catalog.MorrisLecar(), 16_384, t1=350, n_saves=100),
        Workload("Hawkes", _HAWKES, 8_192, t1=25, tables={"excitation": _KICKS}),
        Workload("SIR", px.catalog.SIR(), 16_384, t1=250),
    )
}


def is_spike(kind, channel):
    return kind == px.JumpKind.BOUNDARY


_AXON = px.catalog.HodgkinHuxley()
HODGKIN_HUXLEY = Workload(
    "Hodgkin-Huxley",
    _AXON,
    2048,
    t1=20,
    peer="thinning",
    tables={"resting": _AXON.initial_state()[1]},
    more={"save_jumps": px.Record(only=is_spike, states=False, size=16)},
)


def distance(sample, reference):
    """How many standard errors apart two runs are, in end time or number of jumps."""
    gaps = [
        abs(a.mean() - b.mean()) / (b.std() * np.sqrt(1 / len(a) + 1 / len(b)))
        for a, b in zip(
            map(np.asarray, sample), map(np.asarray, reference), strict=True
        )
        if b.std() > 0
    ]
    return max(gaps)


def timed(run, repeats=3):
    """The last result, the best time, and how much longer the first call took."""
    seconds = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        result = jax.block_until_ready(run())
        seconds.append(time.perf_counter() - began)
    best = min(seconds[1:] or seconds)
    return result, best, max(seconds[0] - best, 0)


def in_turns(runs):
    """As `timed` for each. They take turns, so that a slow spell falls on all."""
    results = {name: timed(run, 1) for name, run in runs.items()}
    for _ in range(7):
        for name, run in runs.items():
            sample, best, compiling = results[name]
            results[name] = sample, min(best, timed(run, 0)[1]), compiling
    return results


def _vectors():
    features = np._core._multiarray_umath.__cpu_features__
    return "with AVX-512" if features.get("AVX512F") else "without AVX-512"


def machine():
    return (
        f"{CORES} {platform.machine()} cores {_vectors()}, "
        f"backend {jax.default_backend()}, "
        f"Python {platform.python_version()}, jax {jax.__version__}"
    )


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
