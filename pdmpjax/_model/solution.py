import dataclasses
import enum
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from pdmpjax._compilers.xla.private import is_tracer
from pdmpjax._compilers.xla.settings import own_settings

from . import files, tables
from .files import FilePath
from .names import Names
from .pdmp import PDMP
from .per_path import OwnParameters
from .pickling import Portable
from .status import Status
from .variables import (
    FUNCTIONALS,
    Snapshot,
    has_states,
    needs_x64,
    padded,
    scalars,
    states_at,
)

if TYPE_CHECKING:
    import pandas
    import xarray


_FINALS = tuple(f"{name}_final" for name in FUNCTIONALS)


class JumpKind(enum.IntEnum):
    """What a row of the record is. `Jumps.kind` holds these values."""

    NONE = -1
    RANDOM = 0
    BOUNDARY = 1
    SCHEDULED = 2
    COMPLETION = 3
    SAMPLE = 4


class Record(eqx.Module):
    """What to keep of the jumps, as the value of `save_jumps`.

    Attributes:
        only: `only(kind, channel)` says whether to keep a jump. Default: all.
        states: Keep the states before and after each.
        size: The rows of the record. A path that needs more fails. Default: as for
            `save_jumps=True`, but with `only` at most 4,096.
    """

    only: Callable[[Array, Array], Any] | None = None
    states: bool = eqx.field(default=True, static=True)
    size: Any = eqx.field(default=None, static=True)


class Jumps(eqx.Module):
    """The record of jumps, in order. Unused rows have `t` NaN and `channel` -1.

    Attributes:
        t: The time of each jump.
        channel: The channel that fired or completed, or the index of the boundary
            or scheduled time.
        kind: A `JumpKind`.
        xc_before: The continuous state just before the jump. Like the other three,
            it is `None` for `Record(states=False)`.
        xd_before: The discrete state just before the jump.
        xc_after: The continuous state just after the jump.
        xd_after: The discrete state just after the jump.
    """

    t: Float[Array, "..."]
    channel: Int[Array, "..."]
    kind: Int[Array, "..."]
    xc_before: Any
    xd_before: Any
    xc_after: Any
    xd_after: Any
    _is_selection: bool = eqx.field(static=True, default=False)  # made with `only`

    def _count(self) -> Int[Array, "..."]:
        return ((self.kind >= 0) & (self.kind != int(JumpKind.SAMPLE))).sum(-1)


class Solution(eqx.Module, Portable):
    """One path, or an ensemble with a leading path axis on every field but `ts`.

    A state that a path did not reach is NaN, or the most negative integer.

    Attributes:
        ts: The times of the saves, or `None`.
        xc: The continuous state at `ts`.
        xd: The discrete state at `ts`.
        n_saved: How many of `ts` the path reached.
        t_final: When the path ended or failed.
        xc_final: The continuous state at the end.
        xd_final: The discrete state at the end.
        n_jumps: The number of jumps, forced ones included.
        jumps: The record of jumps, or `None` without `save_jumps`.
        status: A `Status`.
        n_steps: Solver steps, rejected ones included.
        n_rejected: Rejected solver steps.
        n_fictitious: Candidate jumps that thinning turned down.
        saved: What `save` returned at `ts`. `xc` and `xd` are then `None`.
        integrals: The integrals of `integrate`, from the start to each of `ts`.
        integrals_final: Those integrals up to the end.
        highest: The highest values of `highest`, from the start to each of `ts`.
        highest_final: Those values up to the end.
    """

    ts: Float[Array, "..."] | None
    xc: Any
    xd: Any
    n_saved: Int[Array, "..."]
    t_final: Float[Array, "..."]
    xc_final: Any
    xd_final: Any
    n_jumps: Int[Array, "..."]
    jumps: Jumps | None
    status: Int[Array, "..."]
    n_steps: Int[Array, "..."]
    n_rejected: Int[Array, "..."]
    n_fictitious: Int[Array, "..."]
    saved: Any = None
    integrals: Any = None
    integrals_final: Any = None
    highest: Any = None
    highest_final: Any = None
    _memory: dict[str, Array] | None = None  # of a run with `resumable=True`
    _t0: Float[Array, "..."] | None = None  # of a run with a record; NaN if not shared
    _names: Names | None = None  # of a network's run
    _parameters: OwnParameters | None = None  # of a sweep, or of individuals
    _underflow: dict[str, Array] | None = None  # what underflowed, if no `_memory`

    @property
    def ok(self) -> Bool[Array, "..."]:
        """Whether each path reached its end."""
        return self.status == int(Status.OK)

    @own_settings()
    def path(self, index: Any) -> "Solution":
        """One path of an ensemble, or several for a slice, a mask or indices."""
        if self.status.ndim == 0:
            raise ValueError("This solution is a single path, with no path axis.")
        count = len(self.status)
        if not (isinstance(index, slice | tuple) or is_tracer(index)):
            index = index if isinstance(index, int) else np.asarray(index)
            if np.asarray(index).dtype != bool:  # JAX would clamp a bad index
                for i in np.extract((index < -count) | (index >= count), index)[:1]:
                    raise IndexError(f"No path {i} among {count} paths.")
        shared = self.ts is not None and self.ts.ndim == 1
        paths = dataclasses.replace(self, ts=None) if shared else self
        chosen = jax.tree.map(lambda leaf: leaf[index], paths)
        return dataclasses.replace(chosen, ts=self.ts) if shared else chosen

    def variables(
        self, model: PDMP | None = None, *, at: Snapshot = "saves"
    ) -> dict[str, np.ndarray]:
        """Each scalar variable by name, as a NumPy array with NaN where not reached.

        Args:
            model: Its `observables` are the variables. Without them, the variables are
                the parts of the state, with names such as `xc[0]` and `xd.open`.
                Each path keeps its own swept parameters and covariates.
                After a run with `save`, those at the saves are the parts of `saved`.
                The parts of `integrals` and `highest` follow them.
            at: `"saves"`, `"end"`, `"before_jumps"` or `"after_jumps"`.
        """
        states = states_at(self, at)
        return scalars(padded(states, model), states.reached.ndim)

    def to_xarray(self, model: PDMP | None = None) -> "xarray.Dataset":
        """An `xarray.Dataset` over `path` and `time`. It needs the extra `xarray`."""
        return tables.to_xarray(self, model)

    def jumps_to_dataframe(self, model: PDMP | None = None) -> "pandas.DataFrame":
        """A `pandas.DataFrame` with a row per jump."""
        kinds = [kind.name for kind in JumpKind if kind != JumpKind.NONE]
        return tables.jumps_to_dataframe(self, model, kinds)

    def to_csv(self, path: FilePath, model: PDMP | None = None) -> None:
        """Write a row per path and save reached, or without `ts` per final state."""
        tables.to_csv(self, path, model)

    def save(self, path: FilePath) -> None:
        """Write everything to an .npz file. A failed write leaves `path` as it was."""
        trees = _fields(self)
        if (jumps := trees.pop("jumps")) is not None:
            trees |= {f"jumps.{name}": tree for name, tree in _fields(jumps).items()}
            del trees["jumps._is_selection"]  # loading infers it from the counts
        if self._names is not None:
            trees["_names"] = self._names.as_array()
        files.write(path, trees)

    @staticmethod
    def load(path: FilePath, *, like: tuple[Any, Any] | None = None) -> "Solution":
        """Read a file that `save` wrote. Nothing in it is executed.

        If JAX's settings would narrow its 64-bit numbers, the fields are NumPy arrays.

        Args:
            path: The file.
            like: A state `(xc, xd)` whose classes the loaded states take. Without it, a
                namedtuple or a module comes back as a namedtuple with the same fields.
        """
        if like is not None and not (isinstance(like, tuple) and len(like) == 2):
            raise TypeError(f"`like` must be a pair (xc, xd), got {like!r}.")
        with files.reading(path, "a solution", "Solution.save", files.VERSION) as file:
            solution = _assemble(files.read(file))
        if like is not None:
            solution = _recast(solution, like)
        return solution if needs_x64(solution) else jax.device_put(solution)

    def __repr__(self) -> str:
        if not eqx.is_array(self.status) or is_tracer(self.status):
            return eqx.tree_pformat(self)
        count = self.status.size
        lines = [f"Solution: {count:,} path{'s' * (count != 1)}"]
        for name in ("t_final", "n_jumps", "n_steps"):
            lines.append(f"  {name:<9}{_spread(getattr(self, name))}")
        for name in ("ts", "xc", "xd", "saved", "xc_final", "xd_final", *_FINALS):
            if getattr(self, name) is not None:
                lines.append(f"  {name:<8} {eqx.tree_pformat(getattr(self, name))}")
        if self.ts is None:
            lines.append("  xc, xd   not saved: give `ts`")
        if self.jumps is not None:
            lines.append(f"  jumps    a record of {self.jumps.t.shape[-1]:,} rows")
        lines.append(f"  status   {explain(self.status, self.t_final) or 'ok'}")
        return "\n".join(lines)


class PathEnds(eqx.Module):
    """How paths ended, where no whole `Solution` is kept. The fields are as there."""

    status: Int[Array, "..."]
    t_final: Float[Array, "..."]
    xc_final: PyTree = None
    xd_final: PyTree = None
    _memory: dict[str, Array] | None = None
    _names: Names | None = None
    _parameters: OwnParameters | None = None  # path i has row i % len(rows)
    _underflow: dict[str, Array] | None = None
    _functionals: dict[str, PyTree] | None = None  # at the end

    @property
    def ok(self) -> Bool[Array, "..."]:
        return self.status == int(Status.OK)


def _fields(module: eqx.Module) -> dict[str, Any]:
    return {f.name: getattr(module, f.name) for f in dataclasses.fields(module)}


def _recast(solution: Solution, like: tuple[Any, Any]) -> Solution:
    def states(module: Any, *suffixes: str) -> Any:
        recast = {
            part + suffix: files.recast(getattr(module, part + suffix), example)
            for part, example in zip(("xc", "xd"), like, strict=True)
            for suffix in suffixes
        }
        return dataclasses.replace(module, **recast)

    ends = ("_before", "_after") if has_states(solution) else ()
    jumps = solution.jumps and states(solution.jumps, *ends)
    saves = ("",) if solution.ts is not None and solution.saved is None else ()
    return dataclasses.replace(states(solution, "_final", *saves), jumps=jumps)


def _assemble(trees: dict[str, Any]) -> Solution:
    record = [name for name in trees if name.startswith("jumps.")]
    jumps = {name.removeprefix("jumps."): trees.pop(name) for name in record}
    if trees.get("_names") is not None:
        trees["_names"] = Names.from_array(trees["_names"])
    solution = Solution(**trees, jumps=Jumps(**jumps) if jumps else None)
    _check_sizes(solution)
    if solution.jumps is None or np.all(solution.jumps._count() == solution.n_jumps):
        return solution
    selection = dataclasses.replace(solution.jumps, _is_selection=True)
    return dataclasses.replace(solution, jumps=selection)


def _check_sizes(solution: Solution) -> None:
    paths, ts = solution.status.shape, solution.ts

    def check(name: str, tree: Any, axes: tuple, like: Any = None) -> None:
        """Each leaf's shape must begin with `axes`. The rest of the shape must be that
        of the leaf of `like`, if given, after its path axes."""
        shapes, final = ([x.shape for x in jax.tree.leaves(x)] for x in (tree, like))
        inner = [x[len(paths) :] for x in final] or [x[len(axes) :] for x in shapes]
        if shapes and shapes != (expected := [axes + x for x in inner]):
            raise ValueError(
                f"its arrays disagree in size, as `{name}` has the shape(s) {shapes} "
                f"where the others need {expected}"
            )

    for name in (
        "n_saved",
        "t_final",
        "n_jumps",
        "n_steps",
        "n_rejected",
        "n_fictitious",
    ):
        check(name, getattr(solution, name), paths, solution.status)
    for name in (
        "xc_final",
        "xd_final",
        "_memory",
        "_t0",
        "_parameters",
        "_underflow",
        *_FINALS,
    ):
        check(name, getattr(solution, name), paths)
    saves = (0,) if ts is None else ts.shape[-1:]
    if ts is not None:
        check("ts", ts, paths[: ts.ndim - 1] + saves)
    for name in ("saved", *FUNCTIONALS):
        check(name, getattr(solution, name), paths + saves)
    if np.any((solution.n_saved < 0) | (solution.n_saved > saves[0])):
        raise ValueError("its arrays disagree in size, as `n_saved` does not fit `ts`")
    jumps = solution.jumps
    record = paths + (jumps.t.shape[-1:] if jumps else ())
    for name in ("t", "channel", "kind") if jumps else ():
        check(f"jumps.{name}", getattr(jumps, name), record, solution.status)
    for part in ("xc", "xd"):
        final = getattr(solution, f"{part}_final")
        check(part, getattr(solution, part), paths + saves, final)
        for name in (f"{part}_before", f"{part}_after") if jumps else ():
            check(f"jumps.{name}", getattr(jumps, name), record, final)


def _spread(values: Array) -> str:
    array = np.asarray(values)
    if array.size == 0:
        return "none"
    if array.min() == array.max():
        return f"{array.min():.6g}"
    return f"{array.min():.6g} to {array.max():.6g}, mean {array.mean():.6g}"


def statistics(result: Any, *names: str) -> list[str]:
    """A line for each array in these fields, with a long one cut short."""
    lines = []
    for name in names:
        for path, leaf in jax.tree.leaves_with_path(getattr(result, name)):
            head = f"  {name + jax.tree_util.keystr(path):<10} "
            text = np.array2string(
                np.asarray(leaf), precision=4, threshold=8, edgeitems=2, prefix=head
            )
            shape = f", shape {np.shape(leaf)}" if np.size(leaf) > 8 else ""
            lines.append(head + text + shape)
    return lines


def explain(
    status: ArrayLike,
    t_final: ArrayLike,
    remedies: Mapping[Status, str] | None = None,
    offset: int = 0,
) -> str:
    """Name the first path of each kind of failure, or return "" if none failed."""
    status, t_final = np.broadcast_arrays(status, t_final)

    def message(code: int) -> str:
        own = (remedies or {}).get(Status(code))
        return Status(code).message + (f" {own}" if own else "")

    if status.ndim == 0:
        where = f"The path failed at t = {t_final:.9g}."
        return f"{where} {message(int(status))}" if status else ""
    lines = []
    for code in np.unique(status[status > Status.UNFINISHED]):
        where = np.argwhere(status == code)
        first = tuple(where[0].tolist())
        name = first[0] + offset if len(first) == 1 else first
        others = f", as did {len(where) - 1:,} more" if len(where) > 1 else ""
        lines.append(
            f"Path {name} failed at t = {t_final[first]:.9g}{others}. " + message(code)
        )
    if unfinished := np.sum(status == Status.UNFINISHED):
        lines.append(f"The run was stopped with {unfinished:,} paths unfinished.")
    return "\n".join(lines)
