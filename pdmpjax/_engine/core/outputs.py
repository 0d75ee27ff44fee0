"""A path's saves, record of jumps and final state, and their `Solution`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from pdmpjax._compilers.xla.backend import is_native
from pdmpjax._compilers.xla.private import any_in_batch
from pdmpjax._model.faults import faults_of
from pdmpjax._model.solution import JumpKind, Jumps, Solution
from pdmpjax._model.status import Status
from pdmpjax._model.structure import names_of

from .initial import Memory
from .parts import Count, Flag, Parts, Scalar, constant, missing
from .path import Feature, Path
from .problem import Problem
from .roles import Remembered
from .steps import Outcome


class Saved(NamedTuple):
    xc: Any
    xd: Any
    score: Any
    value: Any = None  # of the problem's `save`, in place of xc and xd
    functionals: dict[str, PyTree] | None = None


class Functional:
    """The role of a feature that sums up the path so far."""

    def report(self, problem: Problem, path: Path) -> dict[str, PyTree]:
        """The values so far, keyed by the names of their fields in `Solution`."""
        raise NotImplementedError


class Rows(NamedTuple):
    """One row each for the saves and the record. A row out of range is dropped."""

    save_index: Count | None
    saved: Saved
    record_index: Count | None
    record: Jumps | None
    event: Any = None  # the kind and index of the jump just made
    segment: Any = None  # of `DenseOutput`, for saves that the step has passed


class Final(NamedTuple):
    t: Scalar
    state: Saved
    status: Count
    n_saved: Count
    n_jumps: Count
    n_steps: Count
    n_rejected: Count
    n_fictitious: Count
    memory: Memory | None = None


class Outputs(NamedTuple):
    saves: Saved | None
    record: Jumps | None
    final: Final


def whole_state(problem: Problem, path: Path) -> tuple[Any, Any]:
    return problem.signature.xc.join(path.xc), problem.signature.xd.join(path.xd)


def saved_row(problem: Problem, path: Path) -> Saved:
    saved = saved_state(problem, path.t, path.xc, path.xd)
    return saved._replace(**_so_far(problem, path))


def _so_far(problem: Problem, path: Path) -> dict[str, Any]:
    reports = path.ask(Functional, lambda each: each.report(problem, path))
    functionals = {name: x for own in reports for name, x in own.items()}
    return {"score": problem.derivative.score(path), "functionals": functionals or None}


def saved_state(problem: Problem, t: Scalar, xc: Parts, xd: Parts) -> Saved:
    state = problem.signature.xc.join(xc), problem.signature.xd.join(xd)
    if problem.save is None:
        return Saved(*state, None)
    return Saved(None, None, None, _kept(problem.save, t, *state))


def checked_save(problem: Problem, path: Path, is_due: Flag) -> Path:
    """Fail the path if an integer or an index leaves its range in a due `save`."""
    if problem.save is None:
        return path
    save, state = constant((problem.save, (path.t, *whole_state(problem, path))))
    for status, has_fault in faults_of(save, *state).items():
        path = path.fail_if(is_due & has_fault, status)
    return path


def _kept(save: Callable, *state: PyTree) -> PyTree:
    value = save(*state)
    leaves = jax.tree.leaves(value)
    if not (leaves and all(map(eqx.is_array_like, leaves))):
        raise TypeError(
            f"`save` must return an array or a pytree of them, got {value!r}."
        )
    return jax.tree.map(jnp.asarray, value)


def final_state(problem: Problem, path: Path) -> Final:
    ok, zero = path.status == int(Status.OK), jnp.int32(0)
    state = jax.tree.map(
        lambda leaf: jnp.where(ok, leaf, missing(leaf.dtype)),
        Saved(*whole_state(problem, path), **_so_far(problem, path)),
    )
    counts: dict = dict.fromkeys(("n_steps", "n_rejected", "n_fictitious"), zero)
    for feature in path.features:
        counts |= feature.counts()
    memory = None
    if problem.memory is not None:
        whole = memory_of(problem, path)
        memory = {name: whole[name] for name, _ in problem.memory}
    facts = path.t, state, path.status, path.n_saved, jnp.maximum(path.n_jumps, 0)
    return Final(*facts, **counts, memory=memory)


def memory_of(problem: Problem, path: Path) -> Memory:
    each = (feature.memory(problem, path) for feature in path.each(Remembered))
    return {name: x for own in each for name, x in own.items()}


def blank(
    problem: Problem,
    batch: tuple[int, ...] = (),
    full: Callable[..., PyTree] = jnp.full,
) -> Outputs:
    """Outputs that hold no data yet. `full` makes each array."""
    signature = problem.signature
    time = jax.ShapeDtypeStruct((), signature.dtype)
    xc, xd = signature.xc.shapes, signature.xd.shapes
    functionals = {name: x.shapes for name, x in signature.functionals} or None
    score = time if problem.derivative.has_score else None
    state = Saved(xc, xd, score, None, functionals)

    def empty(tree: PyTree, *rows: int) -> PyTree:
        return jax.tree.map(
            lambda x: full((*batch, *rows, *x.shape), missing(x.dtype), x.dtype), tree
        )

    def counts(value: int, *rows: int) -> Any:
        return full((*batch, *rows), int(value), jnp.int32)

    record = None
    if problem.record is not None:
        size, states = (
            problem.record.size,
            (xc, xd) if problem.record.states else (None, None),
        )
        labels = counts(-1, size), counts(JumpKind.NONE, size)
        record = Jumps(empty(time, size), *labels, *empty(2 * states, size))
    zeros = [counts(0) for _ in range(5)]
    final = Final(empty(time), empty(state), counts(Status.UNFINISHED), *zeros)
    if problem.memory is not None:
        final = final._replace(memory=empty(dict(problem.memory)))
    if problem.save is not None:
        value = eqx.filter_eval_shape(_kept, problem.save, time, xc, xd)
        state = state._replace(xc=None, xd=None, value=value)
    saves = None if problem.ts is None else empty(state, problem.n_saves)
    return Outputs(saves, record, final)


def scatter(buffers: PyTree, index: tuple, values: PyTree) -> PyTree:
    return jax.tree.map(
        lambda buffer, value: buffer.at[index].set(
            value, mode="drop", wrap_negative_indices=False
        ),
        buffers,
        values,
    )


def write(outputs: Outputs, rows: Rows, *path_index: Any) -> Outputs:
    """Store a block of rows, for one path or for the paths at `path_index`."""
    saves, record = outputs.saves, outputs.record
    if rows.save_index is not None:
        saves = scatter(saves, (*path_index, rows.save_index), rows.saved)
    if record is not None and rows.record_index is not None and record.t.size:
        index = (*path_index, rows.record_index)
        stored = functools.partial(scatter, index=index, values=rows.record)
        if is_native():  # a record of rare jumps mostly has no row to store
            size = record.t.shape[len(path_index)]  # tangents have one more axis
            has_rows = any_in_batch(jnp.any(rows.record_index < size))
            record = lax.cond(has_rows, stored, lambda same: same, record)
        else:
            record = stored(record)
    return Outputs(saves, record, outputs.final)


def as_solution(problem: Problem, outputs: Outputs) -> Solution:
    saves, final = outputs.saves, outputs.final
    names, t0 = names_of(problem.system.model), None
    if (jumps := outputs.record) is not None:
        if problem.record and problem.record.only:
            jumps = dataclasses.replace(jumps, _is_selection=True)
        t0 = jnp.broadcast_to(_shared_start(problem), final.t.shape)
    elif names is not None and not problem.is_resumable:
        names = names.of_state()
    return Solution(
        ts=problem.ts,
        xc=None if saves is None else saves.xc,
        xd=None if saves is None else saves.xd,
        n_saved=final.n_saved,
        t_final=final.t,
        xc_final=final.state.xc,
        xd_final=final.state.xd,
        n_jumps=final.n_jumps,
        jumps=jumps,
        status=final.status,
        n_steps=final.n_steps,
        n_rejected=final.n_rejected,
        n_fictitious=final.n_fictitious,
        saved=None if saves is None else saves.value,
        **(saves and saves.functionals) or {},
        **{f"{name}_final": x for name, x in (final.state.functionals or {}).items()},
        _memory=final.memory if problem.is_resumable else None,
        _underflow=None if problem.is_resumable else final.memory,
        _t0=t0,
        _names=names,
    )


def _shared_start(problem: Problem) -> Scalar:
    """The start time of all paths: NaN if they resume from different times, and -inf
    after a start at rest."""
    t0, pause = constant((problem.t0, problem.start.pause))
    if pause is None:
        return t0 - jnp.inf if problem.starts_at_rest else t0
    times = getattr(pause, "values", pause).t
    return jnp.where(jnp.any(times > t0), jnp.nan, t0)


class Recorder(Feature):
    n_rows: Count

    @classmethod
    def start(cls, problem: Problem, path: Path) -> Path:
        return path.put(cls(jnp.int32(0)))


def record_row(
    problem: Problem, before: Path, after: Path, outcome: Outcome
) -> tuple[Path, Count | None, Jumps | None]:
    """The path, and the index and the row that record `outcome`. The index is past the
    end of the record if the row is not to be kept."""
    if (record := problem.record) is None:
        return after, None, None
    is_sample = (outcome.kind == int(JumpKind.SAMPLE)) & after.running
    kept = (after.n_jumps > before.n_jumps) | is_sample
    if problem.starts_at_rest:
        kept &= (before.t >= 0) & (outcome.jumped | is_sample)
    if record.only is not None:
        kept &= _chosen(record.only, outcome)
    row = before.get(Recorder).n_rows
    after = after.put(Recorder(row + kept))
    after = after.fail_if(kept & (row >= record.size), Status.RECORD_FULL)
    states: Any = (None,) * 4
    if record.states:
        states = *whole_state(problem, before), *whole_state(problem, after)
    jump = Jumps(after.t, outcome.which, outcome.kind, *states)
    return after, jnp.where(kept, row, record.size), jump


def _chosen(only: Callable, outcome: Outcome) -> Flag:
    answer = only(outcome.kind, outcome.which)
    if answer is None or jnp.shape(answer) or jnp.result_type(answer).kind != "b":
        raise TypeError(
            "`only` must return one bool, as `kind == px.JumpKind.BOUNDARY` does; got "
            f"{answer!r}."
        )
    return answer
