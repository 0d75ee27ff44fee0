"""Cutting a batch into tasks, which the cores of a CPU or the threads of a GPU take.

The code is compiled for one task. Each array gets leading axes that count the tasks, so
a task finds its own rows from its number alone. The cut depends only on the program and
the size of the batch, so a result does not depend on who takes which task.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .machine import Target
from .program import Flags, Program, mapped
from .rules.control import n_lanes

# A task on a CPU holds more members once there are this many tasks. Fewer would leave
# the cores of a large machine idle, and more would only crowd the shared counter.
_ENOUGH_TASKS = 1024


class Tasks(NamedTuple):
    program: Program  # of one task
    sizes: tuple[int, ...]  # of the nested batches, outermost first
    batched: tuple[Flags, ...]  # for each batch, which inputs have its axis
    group: int = 1  # how many members of the innermost batch one task runs

    @property
    def grid(self) -> tuple[int, ...]:
        """How many tasks lie along the axis of each batch."""
        return (*self.sizes[:-1], *(-(-n // self.group) for n in self.sizes[-1:]))

    @property
    def n_tasks(self) -> int:
        return math.prod(self.grid)

    def axes_of(self, k: int) -> Flags:
        """The axes of the grid along which input `k` differs."""
        return tuple(flags[k] for flags in self.batched)

    def result_shape(self, k: int) -> tuple[int, ...]:
        """The shape of result `k`, with the rows of all tasks along one axis.

        A caller that joins the rows then gives XLA the same program, and gets the same
        sums, however the work was cut.
        """
        shape = self.program.outputs[k].shape
        if not (self.grid and shape):
            return (*self.grid, *shape)
        return (*self.grid[:-1], self.grid[-1] * shape[0], *shape[1:])

    def padded(self, operands: Sequence[Array]) -> list[Array]:
        """The operands, with the last member repeated to fill the last task's group."""
        n_missing, padded = -math.prod(self.sizes[-1:]) % self.group, list(operands)
        for k, x in enumerate(operands):
            if n_missing and (axes := self.axes_of(k))[-1]:
                widths = [(0, n_missing * (i == sum(axes) - 1)) for i in range(x.ndim)]
                padded[k] = jnp.pad(x, widths, mode="edge")
        return padded

    def by_member(self, k: int, result: Array) -> Array:
        if self.group == 1:
            return result.reshape(self.sizes + self.program.outputs[k].shape)
        return result[tuple(map(slice, self.sizes))]


def cut(
    program: Program, sizes: tuple[int, ...], batched: tuple[Flags, ...], target: Target
) -> Tasks:
    """The tasks that run `program` on each member of nested batches, or just once if
    `sizes` is empty."""
    takes_lanes = program.suits_lanes and not (program.runs_alone or target.is_gpu)
    if not (sizes and takes_lanes and (n := sizes[-1]) > 1):
        return Tasks(program, sizes, batched)
    width = min(n_lanes(program, target), 2 ** (n.bit_length() - 1))
    group = width * max(math.prod(sizes) // (width * _ENOUGH_TASKS), 1)
    # Without a loop of unknown length, the work is not worth waking a core for.
    group = min(group, n) if program.has_while else n
    return Tasks(mapped(program, group, batched[-1]), sizes, batched, group)
