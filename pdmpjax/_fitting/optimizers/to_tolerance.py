"""Scoring for time series, whose batches are too costly to take more than are needed.

It ends once two updates in a row promise next to no gain, and their noise could not hide
one. If pooled filters stay too noisy for that, each gets more particles.
"""

import dataclasses
from typing import ClassVar

import numpy as np

from ..objectives.evaluate import Evaluation
from ..objectives.series import BOOST, Series
from ..parameters import flat_of
from ..setup import Iterate
from .optimizer import Update
from .scoring import ByScoring, balance

# Twice the gain of log-likelihood that may be left: in all, and for each parameter.
_TOLERANCE, _TOLERANCE_EACH = 0.03, 0.02
# It grows by up to 1 as the fit goes through so many moves of particles, which take from
# ten seconds to some minutes.
_MUCH_WORK = 3e8
# A fit that runs out of steps warns if it may be this far below the maximum.
_FAR = 1.0
# A rounded parameter has no point of rest. After this share of the steps it is held, so
# that the others can suit the count that it gives.
_FREE_SHARE = 1 / 3


class ByScoringToTolerance(ByScoring):
    slack: ClassVar[float] = 0.02

    def step(self, found: Evaluation, now: Iterate) -> Update:
        first, last = found.setup.first, found.setup.last
        if found.setup.rounded and len(now.losses) - first > _FREE_SHARE * (
            last - first
        ):
            found = _holding(found, found.setup.rounded)
        update, setup = super().step(found, now), found.setup
        old, new = now.optimizer_state, update.state
        gradient, curvature, signal, doubt = balance(setup.counts, found.halves())
        gain = max(gradient @ np.linalg.solve(curvature, gradient), new.rise)
        series = [each for each in setup.experiments if isinstance(each, Series)]
        taken, left = len(now.losses) + update.n_steps - first, last - len(now.losses)
        moves = sum(each.n_moves(found.request.size) for each in series)
        work = moves * found.request.n_batches * taken / update.n_steps / _MUCH_WORK
        tolerance = _TOLERANCE + _TOLERANCE_EACH * len(gradient) + min(work, 1)
        was_near = old.move.any() and old.rise < 4 * tolerance
        if was_near and max(gain, doubt) < tolerance:
            return update._replace(n_steps=left)
        if work > 4 and taken * max(each.boost for each in series) > last - first:
            update = update._replace(n_steps=left)  # more particles have cost the steps
        if max(gain, doubt) > 2 * _FAR + tolerance:
            remedy = "more steps" if signal > doubt else "more steps and `n_paths`"
            update = update._replace(
                doubt=f"The fit may still be {max(gain, doubt) / 2:.2g} below the "
                f"maximum of the log-likelihood. Go on with `resume`, and {remedy}."
            )
        if signal > 4 * doubt or doubt < tolerance:
            return update
        experiments = [each.refined(own) for each, own in found.parts()]
        if all(a is b for a, b in zip(experiments, setup.experiments, strict=True)):
            return update
        return update._replace(
            setup=dataclasses.replace(setup, experiments=experiments),
            state=new._replace(pool=np.maximum(new.pool // BOOST, 1)),
        )


def _holding(found: Evaluation, names: tuple[str, ...]) -> Evaluation:
    moves = flat_of(
        {k: np.full(x.shape, k not in names) for k, x in found.free.items()}
    )
    results = [
        [(rows._replace(scores=rows.scores * moves), *rest) for rows, *rest in own]
        for own in found.results
    ]
    return found._replace(results=results)
