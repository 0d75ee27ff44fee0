"""The objective of a fit: from parameters and a key to a loss and its gradient.

The batches of all conditions run on threads. Some faults show only in a run, and can be
mended: a stiff flow gets an implicit solver, and a parameter whose exact gradient is
refused gets differences. The result carries the mended setup, to be used from then on.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from pdmpjax._compilers.xla.backend import on_cpu
from pdmpjax._compilers.xla.devices import n_devices
from pdmpjax._compilers.xla.resources import n_threads
from pdmpjax._engine.run.runner import Attempt, map_batches, with_retries
from pdmpjax._inference.filter.problem import most_room
from pdmpjax._inference.fitting.parameters import Free
from pdmpjax._inference.fitting.setup import Setup
from pdmpjax._model.status import SimulationError

from .batch import Batch, is_refused
from .experiment import Likelihood, Request
from .paths import Health, diagnose
from .rows import RowEstimates
from .steps import with_steps


class Evaluation(NamedTuple):
    setup: Setup
    request: Request
    free: Free
    results: list[list[RowEstimates]]  # of each batch, by condition

    def loss(self) -> tuple[float, dict]:
        """The value and the gradient. Conditions count by their size."""
        experiments = self.setup.experiments
        pairs = zip(experiments, self.results, strict=True)
        values, slopes = zip(*(x.mean(own, self.free) for x, own in pairs), strict=True)
        shares = np.array([each.size for each in experiments])
        shares /= shares.sum()
        with np.errstate(invalid="ignore", over="ignore"):
            return float(shares @ values), {
                name: np.tensordot(shares, [x[name] for x in slopes], 1).astype(x.dtype)
                for name, x in self.free.items()
            }

    def rows(self, chosen: slice = slice(None)) -> RowEstimates:
        """The rows of all conditions, from the chosen batches of each."""
        parts = [each.guiding(each.rows(own[chosen])) for each, own in self.parts()]
        return RowEstimates(*map(np.concatenate, zip(*parts, strict=True)))

    def parts(self) -> list[tuple[Likelihood, list[RowEstimates]]]:
        """Each condition, with what its batches gave."""
        return list(zip(self.setup.likelihoods, self.results, strict=True))

    def doubt(self) -> str | None:
        """Why the likelihood of some condition may be far off."""
        parts = self.parts() if self.setup.has_series else []
        return next(filter(None, (each.doubt(own) for each, own in parts)), None)

    def halves(self) -> list[RowEstimates]:
        """The rows from all the paths, and from each half of them."""
        return [self.rows(chosen) for chosen in np.s_[:, ::2, 1::2]]


def evaluate(
    setup: Setup, free: Free, request: Request, *, is_compiled: bool = False
) -> Evaluation:
    """Raises `SimulationError` for a fault that cannot be mended."""
    free, design = jax.device_get(free), setup.experiments[0].design

    def run(attempt: Attempt) -> _Batches:
        if attempt == design.attempt:
            return _run_batches(setup, free, request, is_compiled)
        experiments = [each.attempting(attempt) for each in setup.experiments]
        own = dataclasses.replace(setup, experiments=experiments, steps={})
        return _run_batches(own, free, request, False)

    def statuses(found: _Batches) -> np.ndarray:
        return np.hstack([health.status for _, health in found.results])

    room = most_room(design.options) if setup.has_series else {}
    _, (setup, batches, results) = with_retries(run, statuses, design.attempt, room)
    for batch, (_, health) in zip(batches, results, strict=True):
        if setup.gradient is None and is_refused(health):
            names = {*setup.differenced, *batch.refused(free, setup.differenced)}
            mended = dataclasses.replace(setup, differenced=tuple(sorted(names)))
            return evaluate(mended, free, request)
    count = request.n_batches
    for i, (_, health) in enumerate(results):
        if cause := diagnose(health, setup.parameters.template):
            where = f"In condition {i // count}: " * (len(setup.experiments) > 1)
            raise SimulationError(where + cause)
    values = [rows for rows, _ in results]
    by_condition = [values[i : i + count] for i in range(0, len(values), count)]
    return Evaluation(setup, request, free, by_condition)


class _Batches(NamedTuple):
    setup: Setup
    batches: list[Batch]
    results: list[tuple[RowEstimates, Health]]


def _run_batches(
    setup: Setup, free: Free, request: Request, is_compiled: bool
) -> _Batches:
    if request.with_gradient and _needs_steps(setup, free):
        setup = with_steps(setup, free, request.key, request.powers)
    pairs = [pair for own in setup.batches(request) for pair in enumerate(own)]
    # Where nothing is random, one batch stands for all.
    distinct = {id(batch): (position, batch) for position, batch in reversed(pairs)}
    placed = [pair for pair in pairs if distinct[id(pair[1])][0] == pair[0]]

    def run(pair: tuple[int, Batch]) -> tuple[RowEstimates, Health]:
        position, batch = pair
        if not request.with_gradient:
            return batch.run(free)
        return batch.evaluate(free, setup.steps, position in request.checked)

    # The first batch runs alone, or every thread would compile the same program.
    results = [] if is_compiled else [run(placed[0])]
    # Programs that span devices must start in one order on all of them, or they can
    # wait for each other for ever or exchange the wrong batch's paths.
    width = n_threads() if on_cpu() and n_devices() == 1 else 1
    results += map_batches(run, placed[len(results) :], width)
    found = {id(batch): x for (_, batch), x in zip(placed, results, strict=True)}
    return _Batches(setup, [x for _, x in pairs], [found[id(x)] for _, x in pairs])


def _needs_steps(setup: Setup, free: Free) -> bool:
    """Whether steps are missing, or a rounded parameter has moved far. On a logarithmic
    scale, the stairs of a count change their width as the count moves."""
    old = setup.steps_at or free
    moves = (
        np.abs(free[x] - old[x]).max() / setup.steps.get(x, 1) for x in setup.rounded
    )
    return setup.steps.keys() != set(setup.differenced) or max(moves, default=0) > 4
