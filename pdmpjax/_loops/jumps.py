"""The loop over jumps: Algorithm 1 of the paper, for one path."""

import functools

from jax import lax

from .._internals import any_in_batch
from .._path import clocks, events, failures, move, outputs
from .._path.draws import Seed
from .._path.outputs import Outputs, Rows
from .._path.problem import Path, Problem
from .._path.start import start
from .one_kernel import as_one_kernel
from .solve import solve

# Jumps are scanned in blocks, so that a path that has ended pays for few more.
_BLOCK = 16


def run_path(problem: Problem, seed: Seed) -> Outputs:
    def next_jump(path: Path, _: None) -> tuple[Path, Rows]:
        if clocks.closed_form(problem) != "never":
            path = move.leap(problem, path)
        if clocks.closed_form(problem) != "always":
            path = solve(problem, path)
        return events.settle(problem, path)

    def block(state: tuple[Path, Outputs]) -> tuple[Path, Outputs]:
        scan = functools.partial(lax.scan, next_jump, length=_BLOCK)
        path, rows = as_one_kernel(scan, state[0])
        return failures.inspect(problem, path), outputs.write(state[1], rows)

    # Under vmap, one condition for the batch spares a copy of the outputs per block.
    path, written = lax.while_loop(
        lambda state: any_in_batch(state[0].status < 0),
        block,
        (start(problem, seed), outputs.blank(problem)),
    )
    return written._replace(final=outputs.final_state(problem, path))
