"""Failing a path when one of the model's integers or indices leaves its range."""

import functools
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp

from pdmpjax._compilers.trace.indices import goes_beyond
from pdmpjax._compilers.trace.overflow import overflows
from pdmpjax._compilers.trace.scalars import scalarised
from pdmpjax._engine.core import stops
from pdmpjax._engine.core.draws import Stream
from pdmpjax._engine.core.events import call_jump, jump_key, possible_jumps
from pdmpjax._engine.core.parts import Flag, Scalar, any_of, constant
from pdmpjax._engine.core.path import Feature, Path
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.core.roles import FlowObserver, JumpObserver
from pdmpjax._engine.core.steps import Outcome
from pdmpjax._engine.core.system import System
from pdmpjax._engine.ode.watching.reading import between_jumps
from pdmpjax._model.solution import JumpKind
from pdmpjax._model.status import Status
from pdmpjax._model.structure import has_users_code


class _RangeCheck(Feature, JumpObserver):
    """Checks each jump, and the flow and the rates in the state after the jump."""

    status: ClassVar[Status]
    finds: ClassVar[Callable[..., Flag | None]]

    @classmethod
    def start(cls, problem: Problem, path: Path) -> Path:
        return cls._check(path.put(cls()), cls._between_jumps(problem, path))

    def before_jump(self, problem: Problem, path: Path, outcome: Outcome) -> Path:
        setting, now = constant((problem, path))
        firing, flags = (now.t, now.xc, now.xd, jnp.maximum(outcome.which, 0)), []
        system = setting.system
        calls = [*possible_jumps(system, functools.partial(jump_key, now)).items()]
        if system.has("delay"):
            key = jump_key(now, JumpKind.RANDOM, Stream.DELAY)
            calls.append((JumpKind.RANDOM, lambda *x: system.call("delay", *x, key)))
        for kind, jump in calls:
            happens = outcome.kind == kind
            check = functools.partial(
                scalarised, functools.partial(type(self).finds, jump), *firing
            )
            if (flag := call_jump(problem, happens, check)) is not None:
                flags.append(happens & flag)
        return self._check(path, flags)

    def after_jump(
        self, problem: Problem, before: Path, path: Path, outcome: Outcome
    ) -> Path:
        return self._check(path, self._between_jumps(problem, path))

    @classmethod
    def _between_jumps(cls, problem: Problem, path: Path) -> list[Flag]:
        problem, path = constant((problem, path))
        state = path.t, path.xc, path.past(problem, path.t), path.xd
        system = problem.system
        methods = [*between_jumps(system).values()]
        if system.has("ends"):
            methods.append(lambda t, xc, _, xd: system.call("ends", t, xc, xd))
        return jax.tree.leaves(
            [scalarised(functools.partial(cls.finds, each), *state) for each in methods]
        )

    @classmethod
    def _check(cls, path: Path, flags: list[Flag]) -> Path:
        return path.fail_if(any_of(flags), cls.status) if flags else path


class Overflow(_RangeCheck):
    """Counts change only at jumps, so checking after each is enough."""

    status = Status.INTEGER_OVERFLOW
    finds = staticmethod(overflows)

    @classmethod
    def used_by(cls, system: System) -> bool:
        leaves = system.signature.xd.leaves
        return any(jnp.issubdtype(leaf.dtype, jnp.integer) for leaf in leaves)


class Indices(_RangeCheck, FlowObserver):
    """An index may also follow the time or the flow, so each step is checked too."""

    status = Status.INDEX_OUT_OF_RANGE
    finds = staticmethod(goes_beyond)

    @classmethod
    def used_by(cls, system: System) -> bool:
        """Only a user's code is checked. The library builds its own tables to fit their
        indices."""
        return has_users_code(system.model)

    def before_step(self, problem: Problem, path: Path, rate: Scalar) -> Path:
        flows = stops.can_flow(problem, path, stops.next_stop(problem, path))
        return self._check(
            path, [x & flows for x in self._between_jumps(problem, path)]
        )

    @classmethod
    def _between_jumps(cls, problem: Problem, path: Path) -> list[Flag]:
        """A path at its end uses no rate, so a table may end with it. That end is known
        only to the tolerance, where the index follows an integrated state."""
        near = problem.method.rtol * (path.t - problem.t0)
        near += 4 * stops.rounding(problem, path.t)
        goes_on = ~stops.has_ended(problem, path) & (problem.t1 - path.t > near)
        return [flag & goes_on for flag in super()._between_jumps(problem, path)]
