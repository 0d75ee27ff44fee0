"""The cores and the memory that this process may use.

Containers and schedulers such as Slurm set limits in a cgroup, and each group above it
may set a tighter one.
"""

import contextlib
import functools
import math
import os
import pathlib
import sys
from collections.abc import Iterator

from .backend import device

_MEMBERSHIP = pathlib.Path("/proc/self/cgroup")
_GROUPS = pathlib.Path("/sys/fs/cgroup")
_THREADS = "PDMPJAX_NUM_THREADS"


def n_threads() -> int:
    """How many threads may run paths on the CPU."""
    if given := os.environ.get(_THREADS, "").strip():
        if not (given.isdecimal() and 0 < int(given) < 2**31):
            raise ValueError(
                f"{_THREADS} must be a whole number from 1, got {given!r}."
            )
        return int(given)
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    return min([cores, *_quotas(_GROUPS)])


@functools.cache  # every verb asks, and reading the files would slow a short path
def _quotas(_root: pathlib.Path) -> list[int]:
    limits = [
        *_limits("", "cpu.max"),
        *_limits("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us"),
    ]
    return [math.ceil(x[0] / x[-1]) for x in limits]


def host_memory() -> float:
    """The bytes of host memory that this process may use, or inf if not known."""
    limits = [*_limits("", "memory.max"), *_limits("memory", "memory.limit_in_bytes")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append([os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")])
    return min([*(x[0] for x in limits), _address_space()])


def _address_space() -> float:
    """What `ulimit -v` leaves, where Linux says how much is in use."""
    if sys.platform != "linux":
        return math.inf
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return math.inf
    pages = int(pathlib.Path("/proc/self/statm").read_text().split()[0])
    return limit - pages * resource.getpagesize()


def memory() -> float:
    """The bytes of memory of the device, which for a CPU are the host's."""
    return (device().memory_stats() or {}).get("bytes_limit") or host_memory()


def _limits(controller: str, *files: str) -> Iterator[list[int]]:
    """The numbers in these files, for each group that sets a limit.

    Version 2 of cgroups has one tree, whose controller has no name.
    """
    own = "/"
    with contextlib.suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            own = path if controller in controllers.split(",") else own
    group = pathlib.PurePosixPath(own.lstrip("/"))
    for each in (group, *group.parents):
        try:
            texts = [(_GROUPS / controller / each / x).read_text() for x in files]
            numbers = [int(word) for text in texts for word in text.split()]
        except (OSError, ValueError):  # no such file, or the word "max"
            continue
        if numbers and min(numbers) > 0:
            yield numbers
