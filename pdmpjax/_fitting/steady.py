"""Finite times for `t0=-inf` and a `ts` of inf, found again as the parameters move."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from .._model.pdmp import PDMP
from .._steady.burn_in import find_window
from .._steady.stationary import watcher
from .objectives.experiment import Experiment
from .parameters import Free, flat_of
from .setup import Setup

# On the unbounded scale. A rate that falls by this share leaves a burn-in long enough.
_MOVED = 0.15


def settled(setup: Setup, free: Free) -> Setup:
    if not any(map(_is_open, setup.experiments)):
        return setup
    old = setup.settled_at
    if old is not None and np.abs(flat_of(free) - flat_of(old)).max() < _MOVED:
        return setup
    model = setup.parameters.model(free)
    experiments = [
        _with_span(each, model, setup.key) if _is_open(each) else each
        for each in setup.experiments
    ]
    return dataclasses.replace(setup, experiments=experiments, settled_at=free)


def _is_open(each: Experiment) -> bool:
    return each.t0 == -np.inf or each.condition.ts[-1] == np.inf


def _with_span(each: Experiment, model: PDMP, key: jax.Array) -> Experiment:
    design, ts, burn_ins = each.design, each.condition.ts, list(each.burn_ins)
    model, span = design.changed(model), np.array(design.span, float)
    finite = [x for x in (each.t0, *ts) if np.isfinite(x)] or [0.0]
    for end, sign, is_open in ((0, -1, each.t0 == -np.inf), (1, 1, ts[-1] == np.inf)):
        if is_open:
            anchor, burn_ins[end] = find_window(
                design.job(model, key, 2),
                finite[-end],
                is_backward=end == 0,
                reads=watcher(design.observer, model),
                guess=burn_ins[end],
                most_work=design.options["max_jumps"],
            )
            span[end] = anchor + sign * burn_ins[end]
            design = dataclasses.replace(design, span=jnp.asarray(span))
    return each.replace(design=design, burn_ins=tuple(x and float(x) for x in burn_ins))
