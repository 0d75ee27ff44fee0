"""Choosing what flows and what jumps, from a trial run of the ODE."""

import contextlib
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree
from tqdm import tqdm

from pdmpjax import CHV, AutoStiff, ensemble
from pdmpjax.networks._compute.operations import apply
from pdmpjax.networks._definition import Definition
from pdmpjax.networks._formula import TIME, Formula, fold
from pdmpjax.networks._network import Network
from pdmpjax.networks._partition import as_jumps, partition, why_no_jump
from pdmpjax.networks._plan import placed
from pdmpjax.networks._reactants import losses

# A species with at least this median amount flows: its noise is under a tenth of it.
_ABUNDANT = 100
# A reaction that would fire more often than this in the trial is taken into the flow.
_MOST_FIRINGS = 1e5
# A species that reaches this amount flows, so that counts stay well inside int32.
_LARGEST_COUNT = 1e8
# A jump joins the flow if it takes from a continuous species that falls below this many
# firings' worth, since the species would hold the jump back.
_FEW = 10
_SAVES = 65
# The trial's limits on solver steps between two jumps, and on jumps. A model with
# events gets a quarter of _MOST_STEPS.
_MOST_STEPS, _MOST_JUMPS = 20_000, 1000
# Without `t1`, the trial lasts this many times the median turnover time |xc / flow|.
_TURNOVERS = 20


def automatic(
    definition: Definition, build: Callable[[list[str]], Network], t1: float | None
) -> tuple[list[str], list[str]]:
    """The names to make continuous, and a remark if the trial ended early.

    `build` lays the definition out.
    """
    steps = definition.steps
    flowing = build([*definition.species, *(step.name for step in steps)])
    ts, xc, xd = _trial(flowing, _horizon(flowing) if t1 is None else t1)
    observables = dict(flowing._plan.observables)
    found = _values(flowing, [observables[k] for k in definition.species], ts, xc, xd)
    amounts = dict(zip(definition.species, found, strict=True))
    chosen = [name for name, own in amounts.items() if _is_abundant(own)]
    counts = set(definition.counted) - set(chosen)
    parts = [(step.name, x) for step in steps for x in as_jumps(step, definition)]
    laws = placed([x.rate for _, x in parts], flowing._plan, definition.species)
    rates = _values(flowing, laws, ts, xc, xd)
    for (name, part), own in zip(parts, rates, strict=True):
        is_sound = np.all(own >= -1e-6 * np.abs(own).max())
        is_rare = np.trapezoid(own, ts) < _MOST_FIRINGS
        if why_no_jump(part, counts) or not (is_sound and is_rare):
            chosen.append(name)
    # A jump cannot take from a continuous species that is scarce, so it flows too. Its
    # other species then become continuous, which may take further jumps into the flow.
    while wanting := [
        name
        for continuous in [partition(definition, chosen).continuous]
        for (name, part), own in zip(parts, rates, strict=True)
        for species, n in losses(part, continuous).items()
        if name not in chosen
        and np.any((amounts[species] < _FEW * n)[1:] & (own > 0)[1:])
    ]:
        chosen += wanting
    remark = (
        f'The trial run of continuous="auto" got only to t = {ts[-1]:g}, so its choice '
        "may not suit later times. Print the model to see it."
    )
    return chosen, [remark] * bool(t1 and ts[-1] < t1 / 2)


def _values(
    model: Network, formulas: Sequence[Formula], t: ArrayLike, xc: PyTree, xd: PyTree
) -> list[np.ndarray]:
    """The formulas at each time, in NumPy: compiling would outlast the trial."""
    arrays, done = jax.device_get(model._scope(t, xc, xd).arrays), {}

    def combine(node: Formula, operands: list) -> Any:
        if operands:
            return apply(np, float, node.op, node.value, operands)
        if node.op in arrays:
            return arrays[node.op][..., node.value]
        if node.op == "parameter":
            return float(model.parameters[node.value])
        return t if node == TIME else node.value

    with np.errstate(all="ignore"):
        found = [fold(x, lambda node: node.args, combine, done) for x in formulas]
    return [np.broadcast_to(np.asarray(x, float), np.shape(t)) for x in found]


def _is_abundant(amounts: Any) -> bool:
    """Whether a species is too abundant for a count, or negative beyond rounding."""
    peak = np.abs(amounts).max()
    is_signed = amounts.min() < -1e-3 * peak
    return bool(
        np.median(amounts) >= _ABUNDANT or not peak < _LARGEST_COUNT or is_signed
    )


def _horizon(model: Network) -> float:
    (xc, xd), plan = model.initial_state(), model._plan
    times = np.zeros(0)
    if xc is not None:
        terms = _values(model, [term for _, term in plan.flow], 0.0, xc, xd)
        flow = np.bincount([entry for entry, _ in plan.flow], terms, len(xc))
        with np.errstate(all="ignore"):
            times = np.abs(np.asarray(xc) / flow)
    times = times[(times > 0) & (times < math.inf)]
    turnover = _TURNOVERS * float(np.median(times)) if times.size else 100.0
    moments = (
        np.asarray(model.scheduled_times()) if model.scheduled_times else np.zeros(0)
    )
    return max(turnover, 2 * moments[np.isfinite(moments)].max(initial=0))


def _trial(model: Network, t1: float) -> tuple:
    """Run the ODE, and give (ts, xc, xd) at the saves reached, or else at the start."""
    ts, n_steps = (
        np.linspace(0, t1, _SAVES),
        _MOST_STEPS // (4 if model._plan.events else 1),
    )
    # Most published models are stiff, and to find that out would compile twice.
    method = CHV(solver=AutoStiff(), rtol=1e-3, max_steps=n_steps)
    options: Any = {
        "ts": ts,
        "method": method,
        "max_jumps": _MOST_JUMPS,
        "throw": False,
    }
    with _showing_time():
        path = ensemble(
            model, key=jax.random.key(0), n_paths=1, t1=t1, progress=False, **options
        )
    if not (count := int(path.n_saved[0])):
        return ts[:1], *jax.tree.map(lambda x: x[None], model.initial_state())
    xc, xd = jax.tree.map(lambda x: np.asarray(x)[0, :count], (path.xc, path.xd))
    return ts[:count], xc, xd


@contextlib.contextmanager
def _showing_time() -> Iterator[None]:
    """Show the elapsed time. Most goes on compiling, whose length is unknown."""
    line, done = 'Trial run for continuous="auto": {elapsed}', threading.Event()
    with tqdm(bar_format=line, delay=3, leave=False, miniters=0) as bar:

        def tick() -> None:
            while not done.wait(1):
                bar.update(0)

        (thread := threading.Thread(target=tick, daemon=True)).start()
        try:
            yield
        finally:
            done.set()
            thread.join()
