"""Keeping, in float32, the changes that are too small to add to the state.

Between two fast jumps a slow variable may move by less than its last digit, and a jump
may add 1 to 2e7. As in compensated summation, what rounding drops is kept beside the
state, and added once it is large enough to change the state.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from pdmpjax._compilers.trace.rounding import DroppedDigits
from pdmpjax._compilers.trace.scalars import scalarised
from pdmpjax._compilers.trace.walk import read
from pdmpjax._engine.core.events import call_jump, jump_key, possible_jumps
from pdmpjax._engine.core.move import end_time
from pdmpjax._engine.core.parts import Flag, Parts, constant, is_float, select
from pdmpjax._engine.core.path import Feature, Path
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.core.roles import FlowObserver, JumpObserver
from pdmpjax._engine.core.steps import Move, Outcome, StepPlan
from pdmpjax._engine.core.system import JUMP_METHODS, System

# Up to this relative change, the trapezoid rule is right to the last digit of the
# state.
_SMALL_CHANGE = 2.0**-8


class Compensation(Feature, FlowObserver, JumpObserver):
    xc: Parts
    xd: Parts  # only for the float parts of the path's xd

    @classmethod
    def used_by(cls, system: System) -> bool:
        signature = system.signature
        leaves = signature.xc.leaves + signature.xd.leaves
        return any(leaf.dtype == jnp.float32 and leaf.size for leaf in leaves)

    @classmethod
    def start(cls, problem: Problem, path: Path) -> Path:
        return path.put(cls(*jax.tree.map(jnp.zeros_like, _floats(path.xc, path.xd))))

    def refine(self, problem: Problem, path: Path, move: Move) -> Move:
        if not path.xc:
            return move
        setting, now, way = constant((problem, path, move))
        flows = way.flows or [
            setting.system.flow(t, xc, now.xd, now.past(setting, t))
            for t, xc in ((now.t, now.xc), (end_time(now, way), way.xc))
        ]
        totals = []
        for x0, x1, f0, f1, kept in zip(now.xc, way.xc, *flows, self.xc, strict=True):
            change, size = way.elapsed * (f0 + f1) / 2, jnp.abs(x1)
            lost = change - (x1 - x0)
            is_rounding = jnp.abs(lost) <= 2 * problem.eps * size
            is_small = jnp.abs(x1 - x0) <= _SMALL_CHANGE * size
            totals.append(
                jnp.where(is_small, kept + jnp.where(is_rounding, lost, 0), 0)
            )
        xc, dropped = _add(move.xc, totals)
        return move._replace(xc=xc, dropped=dropped)

    def after_move(
        self,
        problem: Problem,
        before: Path,
        path: Path,
        plan: StepPlan | None,
        move: Move,
        moved: Flag,
    ) -> Path:
        return path.put(self.replace(xc=select(moved, move.dropped or (), self.xc)))

    def after_jump(
        self, problem: Problem, before: Path, path: Path, outcome: Outcome
    ) -> Path:
        setting, old = constant((problem, before))
        new = _floats(path.xc, path.xd)
        totals = jax.tree.map(
            lambda a, b, kept: jnp.where(a == b, kept, 0),
            _floats(old.xc, old.xd),
            new,
            (self.xc, self.xd),
        )
        for kind, jump in possible_jumps(
            setting.system, functools.partial(jump_key, old)
        ).items():
            if JUMP_METHODS[kind] not in problem.signature.unreadable:
                happens = outcome.jumped & (outcome.kind == kind)
                losses = functools.partial(self._losses, jump, old, outcome.which)
                if (lost := call_jump(problem, happens, losses)) is not None:
                    totals = select(happens, lost, totals)
        # After a cancellation the old rounding is no part of the new value.
        totals = jax.tree.map(
            lambda x, dx: jnp.where(jnp.abs(dx) <= 4 * _eps(x) * jnp.abs(x), dx, 0),
            new,
            totals,
        )
        (xc, for_xc), (floats, for_xd) = map(_add, new, lax.stop_gradient(totals))
        path = path._replace(xc=xc, xd=_with_floats(path.xd, floats))
        return path.put(Compensation(for_xc, for_xd))

    def _losses(self, jump: Callable, old: Path, which: Array) -> tuple | None:
        """What rounding has dropped from the state after `jump`, or None if the jump
        adds nothing to the old state."""

        def floats_after(xc: Parts, floats: Parts) -> tuple:
            xd = _with_floats(old.xd, floats)
            firing = old.t, xc, xd, jnp.maximum(which, 0)
            new, sums = read(DroppedDigits(), jump, *firing, marks=(0, 1, 1))
            return _floats(*new), sums

        def losses(*state: Parts) -> tuple | None:
            _, lost, sums = jax.jvp(floats_after, state, (self.xc, self.xd), True)
            return lost if sums else None

        return scalarised(losses, *_floats(old.xc, old.xd))


def _eps(x: Array) -> float:
    return float(jnp.finfo(x.dtype).eps)


def _floats(xc: Parts, xd: Parts) -> tuple[Parts, Parts]:
    return xc, tuple(filter(is_float, xd))


def _with_floats(xd: Parts, floats: Parts) -> Parts:
    rest = iter(floats)
    return tuple(next(rest) if is_float(part) else part for part in xd)


def _add(parts: Parts, changes: Any) -> tuple[Parts, Parts]:
    """`parts + changes`, and what rounding has dropped from each sum."""
    sums = tuple(map(jnp.add, parts, changes))
    terms = zip(parts, changes, sums, strict=True)
    return sums, lax.stop_gradient(tuple(dx - (y - x) for x, dx, y in terms))
