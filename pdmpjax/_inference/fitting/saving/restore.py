"""Taking a fit apart into plain values, and putting it together again."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from pdmpjax._api.arguments import as_parameters
from pdmpjax._engine.methods.chv import CHV
from pdmpjax._engine.ode.solvers import AutoStiff
from pdmpjax._engine.run.runner import Attempt, Solver
from pdmpjax._inference.fitting.conditions import prepare
from pdmpjax._inference.fitting.descent import first_iterate
from pdmpjax._inference.fitting.design import Condition
from pdmpjax._inference.fitting.objectives.experiment import Experiment
from pdmpjax._inference.fitting.objectives.series import Series
from pdmpjax._inference.fitting.optimizers.gradient import checked_optimizer
from pdmpjax._inference.fitting.optimizers.trust_region import TrustState
from pdmpjax._inference.fitting.parameters import Parameters
from pdmpjax._inference.fitting.setup import Iterate, Setup
from pdmpjax._inference.losses.histogram import BinnedDistance
from pdmpjax._model.leaves import Range, named_leaves, with_leaves
from pdmpjax._model.pdmp import PDMP

from .storage import Missing, has_missing

_OF_CONDITION = ("data", "change", "xc0", "xd0", "observe")
_OF_FIT = ("loss", "method", "optimizer", "start")
_OF_SETUP = ("n_paths", "first", "last", "gradient", "differenced", "settled_at")
_OF_EXPERIMENT = ("paired", "columns", "burn_ins")


def taken_apart(setup: Setup, state: Iterate, stopped: str | None) -> dict[str, Any]:
    first, parameters = setup.experiments[0], setup.parameters
    options: dict[str, Any] = dict(first.design.options, t0=first.t0)
    if getattr(first.design, "attempt", Attempt()).solver is Solver.IMPLICIT:
        method = options["method"] or CHV()
        options["method"] = dataclasses.replace(method, solver=AutoStiff())
    loss = getattr(first, "loss", None)
    return {
        "model": _numbers(parameters.template),
        "ranges": _ends(parameters.ranges),
        "varied": _ends(parameters.varied),
        "spreads": parameters.spreads,
        "free": state.free,
        "optimizer_state": jax.tree.leaves(state.optimizer_state),
        "losses": np.array(state.losses),
        "stopped": stopped,
        "key": [jax.random.key_data(setup.key), str(jax.random.key_impl(setup.key))],
        "loss": None if isinstance(loss, BinnedDistance) else loss,
        "method": options.pop("method"),
        "start": None if options.pop("start", None) is None else Missing(),
        "optimizer": None if setup.optimizer is None else Missing(),
        "options": options,
        "conditions": [_of_experiment(each) for each in setup.experiments],
        "pace": setup.pace,
        **{name: getattr(setup, name) for name in _OF_SETUP},
    }


def functions_of(setup: Setup) -> dict[str, Any]:
    """What `put_together` must be given in place of each `Missing`."""
    first, found = setup.experiments[0], dict[str, Any]()
    for name in _OF_CONDITION:
        own = [getattr(each.condition, name) for each in setup.experiments]
        found[name] = own if len(own) > 1 else own[0]
    if first.design is not None:
        found |= {name: first.design.options.get(name) for name in ("method", "start")}
        loss = getattr(first, "loss", None)
        found["loss"] = None if isinstance(loss, BinnedDistance) else loss
    return found | ({} if setup.optimizer is None else {"optimizer": setup.optimizer})


def _ends(ranges: dict[str, Range]) -> dict[str, list]:
    return {name: [x.low, x.high, x.unit] for name, x in ranges.items()}


def _numbers(model: PDMP) -> dict[str, Any]:
    leaves = named_leaves(model).items()
    return {k: x for k, x in leaves if eqx.is_array(x) or type(x) in (int, bool)}


def _of_experiment(each: Experiment) -> dict[str, Any]:
    return {
        **{name: getattr(each.condition, name) for name in (*_OF_CONDITION, "ts")},
        **{name: getattr(each, name) for name in _OF_EXPERIMENT},
        "boost": getattr(each, "boost", 1),
        "span": each.design.span,
        "names": each.design.observer.names,
    }


def put_together(
    stored: dict[str, Any], like: PDMP, given: dict[str, Any]
) -> tuple[Setup, Iterate, tuple[str, ...]]:
    """The fit's setup and iterate, and the names of the functions still missing."""
    if unknown := sorted(given.keys() - {*_OF_CONDITION, *_OF_FIT}):
        known = ", ".join(_OF_CONDITION + _OF_FIT)
        raise TypeError(f"Unknown keyword `{unknown[0]}`. The functions are: {known}.")
    parameters, count = _parameters(stored, like), len(stored["conditions"])
    whole = {name: _filled(stored[name], given, name) for name in _OF_FIT}
    own = [
        {name: _filled(each[name], given, name, (i, count)) for name in _OF_CONDITION}
        for i, each in enumerate(stored["conditions"])
    ]
    lacking = {k for each in (whole, *own) for k, x in each.items() if has_missing(x)}
    pairs = zip(own, stored["conditions"], strict=True)
    conditions = [Condition(**each, ts=old["ts"]) for each, old in pairs]
    blank: Any = None
    if lacking - {"optimizer"}:
        experiments = [Experiment(x, blank, True, 0, {}) for x in conditions]
    else:
        options = stored["options"] | {x: whole[x] for x in ("method", "start")}
        experiments = prepare(
            parameters.template,
            Condition(conditions),
            whole["loss"],
            options,
            bool(parameters.varied),
        )
    data, kind = stored["key"]
    free = jax.tree.map(_in_use, stored["free"])
    optimizer = None if "optimizer" in lacking else whole["optimizer"]
    setup = Setup(
        parameters,
        list(map(_as_it_was, experiments, stored["conditions"])),
        checked_optimizer(optimizer, free),
        jax.random.wrap_key_data(data, impl=kind),
        **{name: stored[name] for name in _OF_SETUP},
        pace=stored["pace"],
    )
    state = None
    if not lacking:
        state = _optimizer_state(first_iterate(setup, free).optimizer_state, stored)
    losses = tuple(stored["losses"].tolist())
    return setup, Iterate(free, state, losses), tuple(sorted(lacking))


def _filled(old: PyTree, given: dict, name: str, place: tuple | None = None) -> PyTree:
    if not (has_missing(old) and name in given):
        return old
    new = given[name]
    is_each = place and isinstance(new, list) and len(new) == place[1] > 1
    return new[place[0]] if place and is_each else new


def _in_use(value: PyTree) -> Any:
    """An array in the precision that JAX is set to."""
    if not eqx.is_array(value):
        return value
    return jnp.asarray(
        value.astype(jnp.result_type(float)) if value.dtype.kind == "f" else value
    )


def _parameters(stored: dict[str, Any], like: PDMP) -> Parameters:
    if not isinstance(like, PDMP):
        raise TypeError(f"`like` must be a model of the fitted class, got {like!r}.")
    like = as_parameters(like)
    old, new = (
        {k: np.shape(x) for k, x in each.items()}
        for each in (stored["model"], _numbers(like))
    )
    if other := sorted(k for k in old | new if old.get(k) != new.get(k)):
        raise ValueError(
            f"`like` is not the model that was fitted: `{other[0]}` has shape "
            f"{old.get(other[0])} in the file, and {new.get(other[0])} in `like`."
        )
    kept = {k: _in_use(x) for k, x in stored["model"].items() if not has_missing(x)}
    ranges, varied = (
        {k: Range(*map(_in_use, x)) for k, x in stored[name].items()}
        for name in ("ranges", "varied")
    )
    spreads = jax.tree.map(_in_use, stored["spreads"])
    return Parameters(with_leaves(like, kept), ranges, varied, spreads)


def _as_it_was(each: Experiment, stored: dict[str, Any]) -> Experiment:
    each = each.replace(**{name: stored[name] for name in _OF_EXPERIMENT})
    if each.design is None:
        return each
    if isinstance(each, Series):
        each = each.replace(boost=stored["boost"])
    observer = dataclasses.replace(each.design.observer, names=stored["names"])
    # Release 0.1.0 had no steady states, and so kept no span.
    span = each.design.span if stored["span"] is None else _in_use(stored["span"])
    return each.replace(
        design=dataclasses.replace(each.design, observer=observer, span=span)
    )


def _optimizer_state(fresh: Any, stored: dict[str, Any]) -> PyTree:
    leaves, structure = jax.tree.flatten(fresh)
    old = stored["optimizer_state"]
    is_alike = [np.shape(x) for x in leaves] == [np.shape(x) for x in old]
    if isinstance(
        fresh, TrustState
    ):  # a file of version 1 or 2 has another method's state
        return structure.unflatten(old) if is_alike else fresh
    if not is_alike:
        raise ValueError(
            "`optimizer` is not the one that the fit used. To change it, leave it out "
            "here and give it to `resume`."
        )
    pairs = zip(old, leaves, strict=True)
    return structure.unflatten(
        new if has_missing(x) else jnp.asarray(x, jnp.result_type(new))
        for x, new in pairs
    )
