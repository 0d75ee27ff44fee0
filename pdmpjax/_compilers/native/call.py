"""Running a function as machine code, or through XLA where that cannot be done."""

import functools
import logging
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree

from pdmpjax._compilers.xla import backend
from pdmpjax._compilers.xla.caches import collector_paused
from pdmpjax._compilers.xla.custom_call import (
    EXPORTED,
    program_primitive,
    with_constants_as_inputs,
)
from pdmpjax._compilers.xla.private import identity_primitive, outside_transformations
from pdmpjax._compilers.xla.settings import warn_once

from . import function, handler, kernel, machine
from .code.ir import Unsupported
from .program import ALONE, CALL, IN_TURN, TASK, Flags, Program
from .reader import check_sizes, is_key, read
from .tasks import Tasks, cut

T = TypeVar("T")

_log = logging.getLogger("pdmpjax")
# For these reasons XLA is what the user has asked for, and needs no warning.
_FORCED, _UNJITTED = "PDMPJAX_BACKEND is xla", "jit is disabled"
_DEFAULT = "the device is not a CPU, and PDMPJAX_BACKEND is not native"
_ASKED_FOR = _FORCED, _UNJITTED, _DEFAULT, EXPORTED


def obstacle() -> str | None:
    """Why no program can run as machine code here and now, if none can."""
    if backend.chosen_compiler() == "xla":
        return _FORCED
    if jax.config.jax_disable_jit:  # pyright: ignore[reportAttributeAccessIssue]
        return _UNJITTED
    if not backend.on_cpu():
        return _obstacle_on_gpu() if backend.chosen_compiler() else _DEFAULT
    found = handler.loader()
    return found if isinstance(found, str) else None


@functools.cache
def _obstacle_on_gpu() -> str | None:
    """Why this GPU cannot run our kernels, or None if a small trial kernel works.

    The way to launch a kernel is XLA's own, and may change. The trial has a shared
    operand, an operand that is updated in place and a call of libdevice.
    """

    def member(row: Array, factor: Array) -> tuple[Array, Array]:
        return jnp.arctan(row[0]), row.at[1].add(factor)

    rows = np.arange(6400, dtype=np.float32).reshape(100, 64)
    try:
        with outside_transformations():
            traced = jax.make_jaxpr(member)(rows[0], rows[0, 2])
            tasks = cut(read(traced), (len(rows),), ((True, False),), machine.GPU)
            run, _ = _compiled(tasks, machine.GPU, [rows.dtype] * 2)
            angles, changed = jax.device_get(jax.jit(run)(rows, rows[0, 2]))
    except Exception as error:  # whatever it is, XLA still works
        return f"this device launches no kernel of ours ({str(error)[:200]})"
    is_right = np.array_equal(changed, rows + 2 * (np.arange(64) == 1))
    is_right &= np.allclose(angles, np.arctan(rows[:, 0]))
    return None if is_right else "a trial kernel gave a wrong result"


def report(reason: str | None, level: int = logging.INFO) -> None:
    """Log which compiler runs a loop: XLA if there is a `reason`, and else ours."""
    if reason is not None:
        _log.log(level, "The loop runs through XLA, because %s.", reason)
    elif backend.on_cpu():
        cpu = machine.host().cpu
        _log.log(level, "The loop runs as native code for this CPU (%s).", cpu)
    else:
        _log.log(level, "The loop runs as native code, in one kernel.")


def _fall_back(reason: str) -> None:
    report(reason)
    if reason not in _ASKED_FOR:
        warn_once(
            f"pdmpjax runs a loop through XLA, because {reason}. The results are the "
            "same to the tolerance, but may take several times as long. To choose XLA "
            "and hear no more, set the environment variable PDMPJAX_BACKEND=xla."
        )


def native_or_xla(
    native: Callable[[], T], xla: Callable[[str], T], is_large: bool = False
) -> T:
    """Trace `native()`, or `xla(reason)` if some part cannot become machine code.

    `is_large` says that one member of the batch is too large for a thread of a GPU.
    """
    reason = obstacle()
    if reason is None and is_large and not backend.on_cpu():
        reason = kernel.TOO_LARGE
    if reason is None:
        try:
            with backend.tracing_native():
                return native()
        except Unsupported as refusal:
            reason = str(refusal)
    _fall_back(reason)
    with backend.tracing_native(False):
        return xla(reason)


def natively(fn: Callable[[], T], alone: bool = False) -> T:
    """`fn()` as one function of machine code if possible, and else through XLA.

    `alone` says that the members of every batch inside or around `fn` are too large to
    run side by side in the lanes.
    """
    marks = [_alone_p] * alone
    return native_or_xla(lambda: as_one_program(fn, *marks), lambda _: fn(), alone)


def as_one_program(fn: Callable[[], T], *marks: Any) -> T:
    """`fn()` as one function of machine code. It raises `Unsupported` if it cannot.

    Under `vmap`, the members of the batch run side by side in the vector registers of
    all cores, or each in a thread of a GPU.
    """

    def marked() -> T:  # a new function, so that JAX does not remember this trace
        return functools.reduce(lambda tree, mark: _marked(mark, tree), marks, fn())

    with backend.tracing_native():
        closed, shapes = jax.make_jaxpr(marked, return_shape=True)()
    jaxpr, operands = with_constants_as_inputs(closed)
    program = read(jaxpr)
    check_sizes(program)
    results = _primitive.bind(
        *operands, jaxpr=jaxpr, program=program, sizes=(), batched=()
    )
    return jax.tree.structure(shapes).unflatten(results)


def in_tasks(fn: Callable[[Any], T], members: PyTree, alone: bool = False) -> T:
    """`fn` on each of the members, as native code. The cores take one at a time, so
    `fn` has the lanes for a batch of its own. `alone` is as for `natively`."""
    marks = [_task_p] + [_alone_p] * alone
    return jax.vmap(lambda x: as_one_program(lambda: fn(x), *marks))(members)


def side_by_side(fn: Callable, out_axes: Any = 0) -> Callable:
    """`jax.vmap(fn)`. Native code traces `fn` for one member, and keeps branches."""
    if not backend.is_native():
        return jax.vmap(fn, out_axes=out_axes)
    return jax.vmap(lambda *args: as_one_program(lambda: fn(*args)), out_axes=out_axes)


def lane_by_lane(where: Array, update: Callable[[T], T], state: T) -> T:
    """`update(state)` if `where` holds, and else `state`. Native code lets the lanes
    take turns at it, which suits an update of a few entries of large arrays."""
    return lax.cond(where, lambda x: _marked(_in_turn_p, update(x)), lambda x: x, state)


def _marked(identity: Any, tree: T) -> T:
    leaves, structure = jax.tree.flatten(tree)
    return structure.unflatten(identity.bind(*leaves))


def _as_stored(x: Array) -> Array:
    if x.dtype == jax.dtypes.float0:
        return jnp.zeros(x.shape, bool)
    return jax.random.key_data(x) if is_key(x.dtype) else x


def _stored_type(shape: tuple[int, ...], dtype: DTypeLike) -> jax.ShapeDtypeStruct:
    if is_key(dtype):
        return jax.ShapeDtypeStruct((*shape, 2), np.uint32)
    return jax.ShapeDtypeStruct(shape, bool if dtype == jax.dtypes.float0 else dtype)


def _compiled(
    tasks: Tasks, target: machine.Target, dtypes: list[DTypeLike]
) -> tuple[Callable, object]:
    """A function from operands to results, and an object that keeps its code loaded."""
    with collector_paused():
        module = function.write(tasks, target)
    launcher = kernel.launcher if target.is_gpu else handler.launcher
    launch, code = launcher(module, tasks.n_tasks)

    def call(*operands: PyTree) -> list[Array]:
        stored = tasks.padded([_as_stored(x) for x in operands])
        types = [_stored_type(tasks.result_shape(k), x) for k, x in enumerate(dtypes)]
        types += [
            _stored_type(stored[k].shape, stored[k].dtype) for k in module.spoiled
        ]
        for operand, result in module.aliases.items():
            stored[operand] = stored[operand].reshape(types[result].shape)
        results = [
            jax.random.wrap_key_data(x, impl="threefry2x32") if is_key(dtype) else x
            for dtype, x in zip(dtypes, launch(stored, types), strict=False)
        ]
        return [tasks.by_member(k, x) for k, x in enumerate(results)]

    return call, code


def _take_over(
    platform: str,
    reason: str | None,
    *,
    jaxpr: Any,
    program: Program,
    sizes: tuple[int, ...],
    batched: tuple[Flags, ...],
) -> tuple[Callable, object] | None:
    target = machine.target_for(platform)
    if target.is_gpu and backend.on_cpu():
        reason = reason or "it was traced for a CPU"
    if reason:
        return _fall_back(reason)
    tasks = cut(program, sizes, batched, target)
    # On a GPU a kernel is for a batch of loops. XLA runs the code around that.
    is_left = target.is_gpu and (program.has_batch or not program.has_while)
    if is_left or tasks.n_tasks == 0:
        return None
    try:
        found = _compiled(tasks, target, [x.aval.dtype for x in jaxpr.outvars])
    except Unsupported as refusal:
        return _fall_back(str(refusal))
    report(None)
    return found


_alone_p, _in_turn_p, _task_p = map(identity_primitive, (ALONE, IN_TURN, TASK))
_primitive = program_primitive(CALL, _take_over)
# A program that another process compiled may be loaded before anything is traced here.
if backend.chosen_compiler() != "xla":
    handler.loader()
