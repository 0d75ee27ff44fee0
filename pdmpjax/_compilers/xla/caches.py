"""Letting go of compiled code before there is too much of it.

JAX keeps every program that it has compiled. On a CPU each holds hundreds of memory
maps, and Linux aborts a process that has 65,530 of them.
"""

import contextlib
import dataclasses
import gc
import pathlib
from collections.abc import Hashable, Iterator

import jax

# The caches are cleared once the process has gained this many memory maps: about 25
# fits or 50 ensembles, each with code of its own. A lower limit recompiles more often,
# and a higher one comes closer to Linux's.
_MOST_NEW_MAPS = 16_000
# The caches are also cleared after this many programs. That bounds the memory where
# maps cannot be counted, or where code takes few maps.
_MOST_PROGRAMS = 512


@dataclasses.dataclass
class _Kept:
    n_programs: int = 0
    n_checked: int = 0
    least_maps: float = float("inf")


_kept = _Kept()
# For each of the users' functions, the program from which the kept code was compiled.
digests: dict[Hashable, Hashable] = {}


def count_program() -> None:
    _kept.n_programs += 1


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Pause the garbage collector. Tracing makes many objects that last, so Python
    would search all of memory for garbage again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def make_room() -> None:
    """Clear JAX's caches if they hold too much code. Call this only between runs, so
    that no run loses the code that it is using."""
    if _kept.n_programs == _kept.n_checked:
        return
    _kept.n_checked, maps = _kept.n_programs, _n_maps()
    _kept.least_maps = min(_kept.least_maps, maps)
    if maps > _kept.least_maps + _MOST_NEW_MAPS or _kept.n_programs > _MOST_PROGRAMS:
        jax.clear_caches()
        digests.clear()
        _kept.n_programs, _kept.n_checked, _kept.least_maps = 0, 0, float("inf")


def _n_maps() -> int:
    try:
        return pathlib.Path("/proc/self/maps").read_bytes().count(b"\n")
    except OSError:
        return 0
