"""Builds a workload's peer from the folder c, and runs it on every core."""

import concurrent.futures
import ctypes
import os
import pathlib
import re
import subprocess
import tempfile

import diffrax
import jax
import numpy as np
from workloads import CORES

FLAGS = "-O3 -march=native -mprefer-vector-width=512 -ffast-math -fPIC"


def braces(values):
    """An initialiser in C."""
    inner = (braces(x) if np.ndim(x) else str(x) for x in values)
    return "{" + ", ".join(inner) + "}"


def tableau_header():
    tableau = diffrax.Tsit5.tableau
    rows = braces(tableau.a_lower)
    return f"TABLE double A[6][6] = {rows}, B_ERROR[7] = {braces(tableau.b_error)};"


def _sundials():
    """The flags to compile with, and those to link with."""
    prefix = os.environ.get("SUNDIALS", "/usr")
    has_core = pathlib.Path(prefix, "include/sundials/sundials_core.h").exists()  # 7 on
    libraries = ["-lsundials_cvode", *["-lsundials_core"] * has_core]
    return [f"-I{prefix}/include"], [
        f"-L{prefix}/lib",
        f"-Wl,-rpath,{prefix}/lib",
        *libraries,
    ]


def choice_of(workload):
    """The flag that picks the workload in `scalar_chv.c`."""
    return "-D" + re.sub(r"\W", "_", workload.name.upper())


def _build(workload):
    flags, libraries = _sundials() if workload.peer == "cvode" else ([], [])
    if workload.peer == "dependency_graph":
        flags = [f"-DSPECIES={len(workload.model.discrete)}"]
    elif workload.peer == "scalar_chv":
        flags = [choice_of(workload)]
    return build(workload.peer, flags, libraries)


def build(name, flags, libraries=()):
    source = pathlib.Path(__file__).parent / "c" / f"{name}.c"
    with tempfile.TemporaryDirectory() as folder:
        pathlib.Path(folder, "tableau.h").write_text(tableau_header())
        # Linking with -ffast-math would change the arithmetic of the whole process.
        for command in (
            [*FLAGS.split(), *flags, "-I.", "-c", source, "-o", "loop.o"],
            ["-shared", "loop.o", *libraries, "-lm", "-o", "loop.so"],
        ):
            subprocess.run(["cc", *command], cwd=folder, check=True)
        return ctypes.CDLL(str(pathlib.Path(folder, "loop.so")))


def prepare(workload, n_paths):
    """A function that gives each path's end time and number of jumps."""
    library, model = _build(workload), workload.model
    for name, values in workload.tables.items():
        data = np.asarray(values).tobytes()
        ctypes.memmove(
            ctypes.byref(ctypes.c_char.in_dll(library, name)), data, len(data)
        )
    if hasattr(library, "prepare"):
        library.prepare()
    array, real, whole = np.ctypeslib.ndpointer(), ctypes.c_double, ctypes.c_int64
    library.run.argtypes = [whole, whole, real, real, whole, array, whole, array, array]
    ts = workload.ts if workload.n_saves else np.zeros(0)
    size = sum(leaf.size for leaf in jax.tree.leaves(model.initial_state()))
    ends = workload.t1 or 1e300, workload.n_jumps or 2**62
    share = n_paths // CORES

    def one_core(seed):
        saves, finals = np.empty((share, len(ts), size)), np.empty((share, 2))
        library.run(seed, share, workload.tolerance, *ends, ts, len(ts), saves, finals)
        return finals

    def run():
        seeds = np.random.default_rng(0).integers(2**62, size=CORES).tolist()
        with concurrent.futures.ThreadPoolExecutor(CORES) as threads:
            return tuple(np.concatenate(list(threads.map(one_core, seeds))).T)

    return run
