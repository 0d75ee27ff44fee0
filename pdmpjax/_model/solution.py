import dataclasses
import enum
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .status import Status


class JumpKind(enum.IntEnum):
    """What a row of the record is. `Jumps.kind` holds these values."""

    NONE = -1
    RANDOM = 0
    BOUNDARY = 1
    SCHEDULED = 2
    COMPLETION = 3
    SAMPLE = 4


class Jumps(eqx.Module):
    """The record of jumps, in order. Unused rows have `t` NaN and `channel` -1.

    Attributes:
        t: The time of each jump.
        channel: The channel that fired or completed, or the index of the boundary
            or scheduled time.
        kind: A `JumpKind`.
        xc_before: The continuous state just before the jump.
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


class Solution(eqx.Module):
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

    @property
    def ok(self) -> Bool[Array, "..."]:
        """Whether each path reached its end."""
        return self.status == int(Status.OK)

    def path(self, index: Any) -> "Solution":
        """One path of an ensemble, or several for a slice, a mask or indices."""
        if self.status.ndim == 0:
            raise ValueError("This solution is a single path, with no path axis.")
        if isinstance(index, int) and not -len(self.status) <= index < len(self.status):
            raise IndexError(f"No path {index} among {len(self.status)} paths.")
        shared = self.ts is not None and self.ts.ndim == 1
        paths = dataclasses.replace(self, ts=None) if shared else self
        chosen = jax.tree.map(lambda leaf: leaf[index], paths)
        return dataclasses.replace(chosen, ts=self.ts) if shared else chosen

    def __repr__(self) -> str:
        if not eqx.is_array(self.status) or isinstance(self.status, jax.core.Tracer):
            return eqx.tree_pformat(self)
        count = self.status.size
        lines = [f"Solution: {count:,} path{'s' * (count != 1)}"]
        for name in ("t_final", "n_jumps", "n_steps"):
            lines.append(f"  {name:<9}{_spread(getattr(self, name))}")
        for name in ("ts", "xc", "xd", "xc_final", "xd_final"):
            if getattr(self, name) is not None:
                lines.append(f"  {name:<9}{eqx.tree_pformat(getattr(self, name))}")
        if self.jumps is not None:
            lines.append(f"  jumps    a record of {self.jumps.t.shape[-1]:,} rows")
        lines.append(f"  status   {explain(self.status, self.t_final) or 'ok'}")
        return "\n".join(lines)


def _spread(values: Array) -> str:
    array = np.asarray(values)
    if array.size == 0:
        return "none"
    if array.min() == array.max():
        return f"{array.min():.6g}"
    return f"{array.min():.6g} to {array.max():.6g}, mean {array.mean():.6g}"


def explain(status: Any, t_final: Any) -> str:
    """Name the first path of each kind of failure, or return "" if none failed."""
    status, t_final = np.broadcast_arrays(status, t_final)
    if status.ndim == 0:
        message = Status(int(status)).message
        return f"The path failed at t = {t_final:.9g}. {message}" if status else ""
    lines = []
    for code in np.unique(status[status > Status.UNFINISHED]):
        where = np.argwhere(status == code)
        first = tuple(where[0].tolist())
        name = first[0] if len(first) == 1 else first
        others = f", as did {len(where) - 1:,} more" if len(where) > 1 else ""
        lines.append(
            f"Path {name} failed at t = {t_final[first]:.9g}{others}. "
            + Status(code).message
        )
    if unfinished := np.sum(status == Status.UNFINISHED):
        lines.append(f"The run was stopped with {unfinished:,} paths unfinished.")
    return "\n".join(lines)
