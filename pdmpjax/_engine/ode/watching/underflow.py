"""Following a state that underflows, in case it grows again.

Below about 1e-34 in float32 a component loses its digits, and soon it is zero. That is
harmless if it stays small, or if a source refills it. But a population that grows by
itself would have come back, from a size that is no longer known. So while a component
is lost, the logarithm of its size follows its rate of growth, which the flow's slope
still shows. If that rate is constant over each step and nothing else touches the
component, the logarithm is exact and brings it back. Otherwise the path fails.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PyTree

from pdmpjax._compilers.trace.plain import Plain
from pdmpjax._compilers.trace.scalars import scalarised
from pdmpjax._compilers.trace.walk import read
from pdmpjax._compilers.xla.backend import has_cheap_branches
from pdmpjax._compilers.xla.branches import if_any
from pdmpjax._engine.core.events import call_jump, jump_key, possible_jumps
from pdmpjax._engine.core.initial import Memory
from pdmpjax._engine.core.parts import (
    Count,
    Flag,
    Parts,
    Scalar,
    add_up,
    any_of,
    constant,
    largest,
    select,
)
from pdmpjax._engine.core.path import Feature, Path
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.core.roles import (
    FlowObserver,
    JumpObserver,
    Remembered,
    StepReviewer,
)
from pdmpjax._engine.core.steps import Move, Outcome, StepPlan
from pdmpjax._engine.core.system import JUMP_METHODS
from pdmpjax._model.status import Status

from .growth import GrowthSearch
from .reading import between_jumps, read_method

# The size below which a component is lost, in units of the least normal number. Above
# that size the solver keeps three digits.
_THRESHOLD = 8e3
# A path fails once a lost component may stand this many e-folds above the threshold.
_MOST_GROWTH = 14.0

# A step aims this many e-folds above the threshold, where the solver takes over again.
_RETURN = 4.0
# After a jump, steps allow for a rate of growth this many times the last rate.
_SURPRISE = 8
# The e-folds by which the rate's change within a step may leave its gain in doubt.
_MOST_DOUBT = 1e-4


class Underflow(Feature, StepReviewer, FlowObserver, JumpObserver, Remembered):
    is_lost: Parts
    height: Scalar  # how many e-folds above the threshold the lost ones may truly be
    sign: Scalar  # of the lost component if `height` is exact, and else 0
    rate: Scalar  # that component's rate of growth, if `height` is exact
    search: GrowthSearch | None  # only if the search takes one turn in each pass

    @classmethod
    def is_needed(cls, problem: Problem) -> bool:
        """With an `atol`, the user has said that small values do not matter."""
        signature = problem.signature
        has_slope = signature.xc.size > 0 and "flow" not in signature.unreadable
        return has_slope and problem.may_solve and problem.method.atol is None

    @classmethod
    def start(cls, problem: Problem, path: Path) -> Path:
        none = tuple(jnp.zeros(x.shape, bool) for x in path.xc)
        zero = jnp.zeros_like(path.t)
        is_spread = not has_cheap_branches() and problem.signature.xc.size > 1
        search = GrowthSearch.first(none, zero) if is_spread else None
        return path.put(cls(none, zero - jnp.inf, zero, zero, search))

    @classmethod
    def memory_shapes(cls, problem: Problem) -> tuple[tuple[str, Any], ...]:
        signature = problem.signature
        return (
            ("is_lost", jax.ShapeDtypeStruct((signature.xc.size,), bool)),
            ("lost", jax.ShapeDtypeStruct((3,), signature.dtype)),
        )

    def memory(self, problem: Problem, path: Path) -> Memory:
        flags = jnp.concatenate([jnp.ravel(x) for x in self.is_lost])
        return {
            "is_lost": flags,
            "lost": jnp.stack([self.height, self.sign, self.rate]),
        }

    def recalled(self, problem: Problem, path: Path, memory: Memory) -> Path:
        if "is_lost" not in memory:
            return path
        ends = np.cumsum([x.size for x in self.is_lost])[:-1]
        pairs = zip(jnp.split(memory["is_lost"], ends), self.is_lost, strict=True)
        flags = tuple(x.reshape(like.shape) for x, like in pairs)
        height, sign, rate = lax.stop_gradient(memory["lost"])
        # The new model may grow at another rate, as it may after a jump.
        own = Underflow(flags, height, sign, _SURPRISE * jnp.abs(rate), self.search)
        return path.put(select(memory["is_lost"].any(), own, self))

    @property
    def has_lost(self) -> Flag:
        return any_of(x.any() for x in self.is_lost)

    def step_limit(self) -> Scalar:
        room = jnp.maximum(_RETURN - self.height, 1)
        return jnp.where(self.rate > 0, room / self.rate, jnp.inf)

    def postpone(
        self, problem: Problem, path: Path, move: Move, is_accurate: Flag
    ) -> tuple[Feature, Flag] | None:
        """Take one turn of the search. A GPU's host would wait on a loop of turns."""
        if self.search is None:
            return None
        problem, path, xc, h = constant((problem, path, move.xc, move.elapsed))
        first = GrowthSearch.first(self._lost_after(problem, path.xc, xc), h)
        search = select(self.search.n_turns > 0, self.search, first)
        search = search.turn(*_midway(problem, path, xc, h))
        waits = is_accurate & search.goes_on(h)
        search = search._replace(n_turns=jnp.where(waits, search.n_turns, 0))
        return self.replace(search=search), waits

    def after_jump(
        self, problem: Problem, before: Path, path: Path, outcome: Outcome
    ) -> Path:
        if not _jumps_keep_state(problem, before):
            sign, rate = select(
                outcome.jumped, (0 * self.sign,) * 2, (self.sign, self.rate)
            )
            own = self.replace(sign=sign, rate=rate)
            is_due = outcome.jumped & self.has_lost
            carried = functools.partial(own._carried, problem, before, path, outcome)
            own = select(is_due, if_any(is_due, carried, lambda: own), own)
            return path.put(own).fail_if(own.height > _MOST_GROWTH, Status.PRECISION)
        rate = jnp.where(outcome.jumped, _SURPRISE * jnp.abs(self.rate), self.rate)
        return path.put(self.replace(rate=rate))

    def _carried(
        self, problem: Problem, before: Path, after: Path, outcome: Outcome
    ) -> "Underflow":
        """A jump carries the lost components along by its slope in their direction."""
        problem, before, after = constant((problem, before, after))
        along = tuple(lost.astype(before.t.dtype) for lost in self.is_lost)
        image, which = along, jnp.maximum(outcome.which, 0)
        jumps = possible_jumps(problem.system, functools.partial(jump_key, before))
        for kind, jump in jumps.items():

            def moved(xc: Parts, jump: Callable = jump) -> Parts:
                return read(Plain(), jump, before.t, xc, before.xd, which)[0][0]

            def slope(moved: Callable = moved) -> Parts:
                return jax.jvp(moved, (before.xc,), (along,))[1]

            if JUMP_METHODS[kind] not in problem.signature.unreadable:
                image = call_jump(problem, outcome.kind == kind, slope, image)
        # What the jump has made far larger than the lost share is known again.
        doubt = 10 * _threshold(problem) * jnp.exp(jnp.maximum(self.height, 0))
        pairs = zip(image, after.xc, strict=True)
        gains = [
            jnp.where(jnp.abs(x) < doubt * jnp.abs(dx), jnp.abs(dx), 0)
            for dx, x in pairs
        ]
        return self.replace(
            is_lost=tuple(gain > 0 for gain in gains),
            height=self.height + jnp.log(largest(gains)),
        )

    def after_move(
        self,
        problem: Problem,
        before: Path,
        path: Path,
        plan: StepPlan | None,
        move: Move,
        moved: Flag,
    ) -> Path:
        problem, before, now, h = constant((problem, before, path, move.elapsed))
        threshold, sinks = _threshold(problem), _sinks(problem, before.xc, now.xc)
        is_due = moved & any_of(x.any() for x in (*sinks, *self.is_lost))

        def followed() -> tuple["Underflow", Parts]:
            old = tuple(map(jnp.abs, before.xc))
            is_lost = self._lost_after(problem, before.xc, now.xc)
            gain = h * self._growth_rate(problem, before, now.xc, h, is_lost, is_due)
            were = [a & b for a, b in zip(is_lost, self.is_lost, strict=True)]
            earlier = select(any_of(x.any() for x in were), self.height, -jnp.inf)
            # A lost component that is not yet zero has an error near the threshold.
            pairs = zip(were, old, strict=True)
            lingers = any_of((lost & (x > 0)).any() for lost, x in pairs)
            earlier = select(lingers, jnp.maximum(earlier, 0), earlier)
            # A component that has just sunk may be far below the threshold already.
            top = largest(jnp.where(a, x, 0) for a, x in zip(sinks, old, strict=True))
            sunk = jnp.minimum(jnp.log(top) - math.log(threshold) + gain, 0)
            height = jnp.maximum(earlier + gain, sunk)
            zero = jnp.zeros_like(h)
            bounded = Underflow(is_lost, height, zero, zero, self.search), now.xc
            if not problem.derivative.is_taken:
                exact = self._exactly(problem, before, now, h, is_lost)
                bounded = select(exact[0].sign != 0, exact, bounded)
            return select(is_due, bounded, (self, now.xc))

        own, xc = if_any(is_due, followed, lambda: (self, now.xc))
        if not problem.derivative.is_taken:
            path = path._replace(xc=xc)
        return path.put(own).fail_if(own.height > _MOST_GROWTH, Status.PRECISION)

    def _lost_after(self, problem: Problem, old: Parts, new: Parts) -> Parts:
        found = 10 * _threshold(problem) * jnp.exp(jnp.maximum(self.height, 0))
        flags = zip(_sinks(problem, old, new), self.is_lost, old, new, strict=True)
        return tuple(
            sinks | (was_lost & (jnp.maximum(jnp.abs(a), jnp.abs(b)) < found))
            for sinks, was_lost, a, b in flags
        )

    def _growth_rate(
        self,
        problem: Problem,
        before: Path,
        xc: Parts,
        h: Scalar,
        is_lost: Parts,
        is_due: Flag,
    ) -> Scalar:
        """A bound on how fast the lost components grow, in the middle of a step."""
        if self.search is not None:
            return self.search.rate
        first, at = GrowthSearch.first(is_lost, h), _midway(problem, before, xc, h)
        if problem.signature.xc.size == 1:
            return first.turn(*at).rate
        return lax.while_loop(
            lambda search: is_due & search.goes_on(h), lambda x: x.turn(*at), first
        ).rate

    def _exactly(
        self,
        problem: Problem,
        before: Path,
        after: Path,
        h: Scalar,
        is_lost: Parts,
    ) -> tuple["Underflow", Parts]:
        """Follow a single lost component in closed form. `sign` is 0 if that fails."""
        threshold = _threshold(problem)

        def of_lost(xc: Parts) -> Any:
            pairs = zip(is_lost, xc, strict=True)
            return add_up(jnp.where(lost, x, 0) for lost, x in pairs)

        def slope(share: Scalar) -> tuple[Scalar, Scalar]:
            """At mid-step the component is put to zero, where only a source is left."""
            flags = zip(is_lost, before.xc, after.xc, strict=True)
            xc = tuple(
                jnp.where(lost & (share == 0.5), 0, (1 - share) * a + share * b)
                for lost, a, b in flags
            )
            u = tuple(lost.astype(h.dtype) for lost in is_lost)
            flow = _flow_at(problem, before, before.t + share * h)
            value, image = jax.jvp(flow, (xc,), (u,))
            return of_lost(value), of_lost(image)

        # The step may begin or end on a switch, so the rate at its very end is that of
        # the next step.
        shares = jnp.array([1e-3, 0.5, 1 - 1e-3, 1], h.dtype)
        # A loop is less code, and one batch is fewer kernels.
        values, rates = (
            lax.map(slope, shares) if has_cheap_branches() else jax.vmap(slope)(shares)
        )
        # A hop across a switch is as sharp as the time lets it be.
        is_hop = h <= 32 * problem.eps * jnp.abs(after.t)
        most_doubt = select(is_hop, _MOST_DOUBT**0.5, _MOST_DOUBT)
        was_lost, old = self.has_lost, of_lost(before.xc)
        start = select(
            was_lost, self.height, jnp.log(jnp.abs(old)) - math.log(threshold)
        )
        height = start + h * rates[1]
        is_exact = (
            (add_up(x.astype(h.dtype) for x in is_lost) == 1)
            & (values[1] == 0)
            & (h * jnp.abs(rates[:3] - rates[1]).max() <= most_doubt)
            & select(was_lost, of_lost(self.is_lost) > 0, height < 0.1)
        )
        sign = jnp.where(is_exact, select(was_lost, self.sign, jnp.sign(old)), 0)
        value = sign * jnp.exp(height + math.log(threshold))
        pairs = zip(is_lost, after.xc, strict=True)
        xc = tuple(jnp.where(lost, value, x) for lost, x in pairs)
        is_back = (height > 1) & (height <= _MOST_GROWTH)
        is_lost = tuple(x & ~is_back for x in is_lost)
        rate = jnp.where(is_back, 0, jnp.maximum(rates[1], rates[3]))
        return Underflow(is_lost, height, sign, rate, self.search), xc


def _jumps_keep_state(problem: Problem, path: Path) -> bool:
    """Whether every kind of jump returns the very `xc` that it was given."""
    system, kept = problem.system, []

    def look(t: Scalar, xc: PyTree, xd: PyTree, index: Count) -> None:
        for name in filter(system.has, JUMP_METHODS.values()):
            new = system.apply(name, t, xc, xd, index, jax.random.key(index))[0]
            kept.append(
                [*map(id, jax.tree.leaves(new))] == [*map(id, jax.tree.leaves(xc))]
            )

    state = problem.signature.xc.join(path.xc), problem.signature.xd.join(path.xd)
    jax.eval_shape(look, path.t, *state, jax.ShapeDtypeStruct((), jnp.int32))
    return all(kept)


def _flow_at(problem: Problem, path: Path, t: Scalar) -> Callable[[Parts], Parts]:
    method, past = between_jumps(problem.system)["flow"], path.past(problem, t)

    def flow(xc: Parts) -> Parts:
        return read_method(Plain(), method, t, xc, past, path.xd)[0]

    return lambda xc: scalarised(flow, xc)


def _midway(
    problem: Problem, path: Path, xc: Parts, h: Scalar
) -> tuple[Callable[[Parts], Parts], Parts]:
    """The flow and the state in the middle of a step from `path` to `xc`."""
    middle = tuple((a + b) / 2 for a, b in zip(path.xc, xc, strict=True))
    return _flow_at(problem, path, path.t + h / 2), middle


def _threshold(problem: Problem) -> float:
    return _THRESHOLD * float(jnp.finfo(problem.signature.dtype).tiny)


def _sinks(problem: Problem, old: Parts, new: Parts) -> Parts:
    """Which components fall to below the threshold, or further."""
    pairs = zip(map(jnp.abs, old), map(jnp.abs, new), strict=True)
    return tuple((b < _threshold(problem)) & (b < a) for a, b in pairs)
