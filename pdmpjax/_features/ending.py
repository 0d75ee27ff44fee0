"""Paths that end themselves: by `ends`, or at a boundary that has no jump."""

import jax.numpy as jnp

from .._core.initial import Memory
from .._core.parts import Flag
from .._core.path import Feature, Path
from .._core.problem import Problem
from .._core.steps import Outcome
from .._core.system import System
from .._model.solution import JumpKind


class Ending(Feature):
    ended: Flag

    @classmethod
    def used_by(cls, system: System) -> bool:
        return system.has("ends") or _boundaries_absorb(system)

    @classmethod
    def start(cls, problem: Problem, path: Path) -> Path:
        return path.put(cls(model_ends(problem, path)))

    def memory(self, problem: Problem, path: Path) -> Memory:
        return {"ended": self.ended}

    def recalled(self, problem: Problem, path: Path, memory: Memory) -> Path:
        return path.put(Ending(memory.get("ended", self.ended)))

    def after_jump(
        self, problem: Problem, before: Path, path: Path, outcome: Outcome
    ) -> Path:
        ends = model_ends(problem, path)
        if _boundaries_absorb(problem.system):
            ends |= outcome.kind == JumpKind.BOUNDARY
        return path.put(Ending(self.ended | (outcome.jumped & ends)))

    def has_ended(self) -> Flag:
        return self.ended


def _boundaries_absorb(system: System) -> bool:
    return system.signature.n_boundaries > 0 and not system.has("boundary_jump")


def model_ends(problem: Problem, path: Path) -> Flag:
    system = problem.system
    if not system.has("ends"):
        return jnp.array(False)
    return system.scalar("ends", system.call("ends", path.t, path.xc, path.xd)) != 0
