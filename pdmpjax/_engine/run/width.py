"""How many lanes to run side by side."""

import math
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import numpy as np

from pdmpjax._compilers.native.kernel import MOST_THREAD_BYTES
from pdmpjax._compilers.native.machine import host
from pdmpjax._compilers.xla import backend, resources
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.ode.linear.solves import MOST_DENSE
from pdmpjax._model.structure import Structured

from .memory import GPU_SHARE, bytes_of
from .sparse.direct_method import uses_dependency_graph

_VECTOR = 16  # the float32 in one AVX-512 register


class _Budget(NamedTuple):
    n_bytes: int
    n_lanes: int


# The lanes of one core should fit in its cache.
_CPU_BUDGET = _Budget(2**20, 1024)
# With more lanes XLA hands the short sums to a library, which is slower.
_CPU_BUDGET_FOR_ARRAYS = _CPU_BUDGET._replace(n_lanes=128)
# About the threads that a large GPU holds at once. It has not been tuned on one.
_MOST_GPU_LANES = 2**16
# The copies of a lane's state on a GPU: the old, the new, and one about to start.
_COPIES = 3
# The passes in a round. With fewer, refills weigh more, since each costs about as much
# as a pass. With more, lanes idle longer, since a finished lane waits half a round.
PASSES = 16
# A path with more numbers than this is large: four registers of such lanes outgrow the
# first cache, and are slower than one register of lanes.
_MOST_IN_CACHE = 128
# With this many entries in xc, xd or the rates, even one register of lanes outgrows
# that cache, so paths run one at a time. For neurons, both ways are as fast at 200.
_LEAST_ALONE = 512
# The direct method has _TAKING_TURNS lanes: fewer are slower, and more gain nothing.
# Beyond _MOST_CHANNELS_IN_CACHE channels their trees outgrow the cache, so it has half
# as many.
_TAKING_TURNS, _MOST_CHANNELS_IN_CACHE = 8, 4096
# A run of few paths gets few enough lanes to give work to _FEW_CORES. To give work to
# _MANY_CORES, native code goes down to one register of lanes, which costs a core
# little.
_FEW_CORES, _MANY_CORES = 2, 4


def default_lanes(driver: Any, problem: Problem, n_paths: int, n_taped: int = 0) -> int:
    """How many lanes suit this backend, this model and a batch of `n_paths`.

    A replay's tape keeps `n_taped` further states of each lane.
    """
    if backend.is_native():
        return _native_lanes(problem, n_paths)
    signature = problem.signature
    numbers = _numbers_of_step(problem)
    if on_cpu := backend.on_cpu():
        budget = _CPU_BUDGET if signature.xc.is_scalars else _CPU_BUDGET_FOR_ARRAYS
        numbers += sum(each.numbers_per_path(problem) for each in signature.features)
        numbers *= 2 if _may_be_implicit(problem) else 1
        n_bytes = signature.dtype.itemsize * numbers
    else:
        budget = _Budget(int(GPU_SHARE * resources.memory()), _MOST_GPU_LANES)
        n_bytes = _held_on_gpu(driver, problem, numbers, n_taped)
    lanes = min(2 ** int(math.log2(max(budget.n_bytes // n_bytes, 1))), budget.n_lanes)
    lanes = min(lanes, max(_VECTOR, _share(n_paths, _FEW_CORES if on_cpu else 1)))
    # Arrays of a whole number of pages would compete for the same cache sets.
    return lanes + _VECTOR if on_cpu and lanes >= 256 else lanes


def _share(n_paths: int, n_cores: int) -> int:
    """Each core's share of the paths, rounded up to a power of two so that most changes
    of `n_paths` do not recompile."""
    return 2 ** math.ceil(math.log2(math.ceil(n_paths / n_cores)))


def _native_lanes(problem: Problem, n_paths: int) -> int:
    register = host().register_bytes // problem.signature.dtype.itemsize
    most = _share(n_paths, _FEW_CORES)
    if uses_dependency_graph(problem):
        is_cached = problem.signature.n_channels <= _MOST_CHANNELS_IN_CACHE
        return min(_TAKING_TURNS if is_cached else _TAKING_TURNS // 2, most)
    if runs_alone(problem):
        return 1
    if not is_large(problem):
        return min(host().most_lanes, most, max(register, _share(n_paths, _MANY_CORES)))
    return 1 if most < register else register


def is_large(problem: Problem) -> bool:
    signature = problem.signature
    numbers = signature.xc.size + signature.xd.size + signature.n_channels
    if problem.may_solve and _may_be_implicit(problem):
        numbers += signature.xc.size**2 // 2
    buffers = (each.numbers_per_path(problem) for each in signature.features)
    return numbers + sum(buffers) > _MOST_IN_CACHE


def _numbers_of_step(problem: Problem) -> int:
    """A step holds about 12 copies of xc, and a path 32 numbers of its own."""
    signature = problem.signature
    return 12 * signature.xc.size + 2 * (signature.xd.size + signature.n_channels) + 32


def _fits_a_thread(problem: Problem, n_tangents: int) -> bool:
    signature, numbers = problem.signature, _numbers_of_step(problem)
    buffers = sum(each.numbers_per_path(problem) for each in signature.features)
    if problem.may_solve and _may_be_implicit(problem):
        numbers += _COPIES * signature.xc.size**2
    n_bytes = (numbers + 2 * buffers) * (1 + n_tangents) * signature.dtype.itemsize
    return n_bytes <= MOST_THREAD_BYTES


def runs_alone(problem: Problem, n_tangents: int = 0) -> bool:
    """Whether a path is too large for a lane. A CPU then takes one path at a time, with
    vectors along its arrays, and a GPU leaves the run to XLA.

    A network's arrays are read in no order, so its paths stay side by side, unless they
    follow its dependency graph: only a pool has few enough lanes for that. A path with
    an iterative linear solver runs alone, so that the solver's loop is only as long as
    that path needs.
    """
    signature = problem.signature
    if not backend.on_cpu():
        return not _fits_a_thread(problem, n_tangents)
    if uses_dependency_graph(problem):
        return True
    if isinstance(problem.system.model, Structured):
        return False
    is_implicit = problem.may_solve and _may_be_implicit(problem)
    size = max(signature.xc.size, signature.xd.size, signature.n_channels)
    return size >= _LEAST_ALONE or (is_implicit and signature.xc.size >= MOST_DENSE)


def _may_be_implicit(problem: Problem) -> bool:
    return not isinstance(problem.method.solver, diffrax.AbstractERK)


def _held_on_gpu(driver: Any, problem: Problem, numbers: int, n_taped: int) -> int:
    """The bytes of one lane, with its buffers, its tangents and a round's rows."""
    signature, word = problem.signature, np.zeros(1, np.uint32)
    lane = eqx.filter_eval_shape(
        driver.start, problem, word.astype(np.int32), (word, word)
    )
    if _may_be_implicit(problem):
        numbers += _COPIES * min(signature.xc.size + 1, MOST_DENSE) ** 2
    numbers += (
        PASSES * (signature.xc.size + signature.xd.size) * (3 if problem.record else 1)
    )
    numbers *= 1 + driver.n_tangents
    return (_COPIES + n_taped) * bytes_of(lane) + signature.dtype.itemsize * numbers
