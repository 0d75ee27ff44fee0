"""The loop over jumps: Algorithm 1 of the paper, for one path."""

from jax import lax

from pdmpjax._compilers.native.call import natively
from pdmpjax._compilers.xla.private import any_in_batch
from pdmpjax._engine.core import outputs
from pdmpjax._engine.core.draws import Seed
from pdmpjax._engine.core.outputs import Outputs, Rows
from pdmpjax._engine.core.path import Path
from pdmpjax._engine.core.problem import Problem
from pdmpjax._engine.ode import failures
from pdmpjax._engine.ode.control import one_pass
from pdmpjax._engine.ode.solve import solve

from .sparse.direct_method import sparse_jumps
from .start import start
from .width import runs_alone

# Jumps are scanned in blocks, so that a path that has ended pays for few more.
_BLOCK = 16


def run_path(problem: Problem, seed: Seed) -> Outputs:
    return natively(lambda: _run_path(problem, seed), alone=runs_alone(problem))


def _run_path(problem: Problem, seed: Seed) -> Outputs:
    def next_jump(path: Path, _: None) -> tuple[Path, Rows]:
        return one_pass(problem, sparse_jumps(problem, path), solve)[1:]

    def block(state: tuple[Path, Outputs]) -> tuple[Path, Outputs]:
        path, rows = lax.scan(next_jump, state[0], length=_BLOCK)
        return failures.inspect(problem, path), outputs.write(state[1], rows)

    # Under vmap, one condition for the batch spares a copy of the outputs per block.
    path, written = lax.while_loop(
        lambda state: any_in_batch(state[0].status < 0),
        block,
        (start(problem, seed), outputs.blank(problem)),
    )
    return written._replace(final=outputs.final_state(problem, path))
