"""A fit in an .npz file: its numbers as arrays, and their structure in a JSON header.

Code is never stored, and nothing in a file is run. A function leaves a `Missing` in its
place, which the caller of `load` fills in.
"""

import dataclasses
import json
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from pdmpjax._api.arguments import OMITTED
from pdmpjax._engine.core.problem import DefaultSolver
from pdmpjax._engine.gradients.differences import Differences
from pdmpjax._engine.methods.chv import CHV
from pdmpjax._engine.methods.event_location import EventLocation
from pdmpjax._engine.methods.thinning import Thinning
from pdmpjax._engine.ode.solvers import AutoStiff
from pdmpjax._inference.data.events import Events
from pdmpjax._inference.data.records import Records
from pdmpjax._inference.data.time_series import TimeSeries
from pdmpjax._inference.losses.histogram import Histogram
from pdmpjax._inference.losses.losses import MMD, EnergyDistance, Moments
from pdmpjax._model import files

# Version 2 adds series, random effects and `start`. Version 3 adds events, the further
# fields of a series, and the state of a trust region.
_FORMAT, VERSION = "pdmpjax.FitResult", 3
_SOLVERS = [
    each
    for each in vars(diffrax).values()
    if isinstance(each, type) and issubclass(each, diffrax.AbstractAdaptiveSolver)
]
# These are stored by name, and only as they are when made with no arguments.
_PLAIN = {x.__name__: x for x in (*_SOLVERS, DefaultSolver, AutoStiff)}
_WITH_FIELDS = {
    x.__name__: x
    for x in (CHV, Thinning, EventLocation, Differences, EnergyDistance, MMD, Moments)
}


class Missing(NamedTuple):
    """Something that could not be stored."""


def has_missing(tree: PyTree) -> bool:
    leaves = jax.tree.leaves(tree, is_leaf=lambda x: isinstance(x, Missing))
    return any(isinstance(leaf, Missing) for leaf in leaves)


def write(path: files.FilePath, contents: dict[str, Any]) -> None:
    arrays: dict[str, Any] = {}
    header = {"format": _FORMAT, "version": VERSION, "fit": _encode(contents, arrays)}
    with files.replacing(path) as file:
        np.savez_compressed(file, header=np.array(json.dumps(header)), **arrays)


def read(path: files.FilePath) -> dict[str, Any]:
    with (
        files.reading(path, "a fit", "FitResult.save", VERSION) as file,
        files.archive(file, _FORMAT, VERSION) as (header, arrays),
    ):
        return with_defaults(_decode(header["fit"], arrays))


def with_defaults(contents: dict[str, Any]) -> dict[str, Any]:
    """Adds defaults for the entries that release 0.2.0 did not write."""
    later = {"varied": {}, "spreads": {}, "start": None, "pace": 1.0}
    return later | contents


def _encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    kind = type(value)
    if value is None or kind in (bool, int, str):
        return value
    if kind is float:  # as text, since JSON has no infinity
        return {"float": repr(value)}
    if value is OMITTED:
        return {"omitted": None}
    if eqx.is_array(value) and getattr(value.dtype, "kind", "O") in "biuf":
        arrays[name := f"array_{len(arrays)}"] = np.asarray(value)
        return {"array": name}
    if kind in (list, tuple):
        return {kind.__name__: [_encode(x, arrays) for x in value]}
    if kind is dict:
        return {"dict": [_encode(list(pair), arrays) for pair in value.items()]}
    if kind in (TimeSeries, Events):
        labels, *rest = value._records
        return {
            "events" if kind is Events else "series": _encode(
                [None if labels is None else labels.tolist(), *rest], arrays
            )
        }
    if kind is Histogram:
        return {
            "histogram": _encode([value.edges, value.counts, value._is_sampled], arrays)
        }
    if kind in _WITH_FIELDS.values():
        fields = {x.name: getattr(value, x.name) for x in dataclasses.fields(value)}
        return {"class": [kind.__name__, _encode(fields, arrays)]}
    if kind in _PLAIN.values() and eqx.tree_equal(value, _made(kind)):
        return {"solver": kind.__name__}
    return {"missing": None}


def _made(kind: type) -> Any:
    try:
        return kind()
    except TypeError:
        return None


def _decode(node: PyTree, arrays: PyTree) -> Any:
    if not isinstance(node, dict):
        return node
    ((kind, body),) = node.items()
    if kind in ("list", "tuple", "dict"):
        make: Any = {"list": list, "tuple": tuple, "dict": dict}[kind]
        return make(_decode(x, arrays) for x in body)
    if kind == "array":
        return files.numbers(arrays, body)
    if kind in ("series", "events"):
        labels, *rest = _decode(body, arrays)
        rows = Records(None if labels is None else np.array(labels), *rest)
        return Events(rows) if kind == "events" else TimeSeries(rows)
    if kind == "histogram":
        edges, counts, is_sampled = _decode(body, arrays)
        histogram = Histogram(edges, counts)
        histogram._is_sampled = is_sampled
        return histogram
    if kind == "class":
        return _WITH_FIELDS[body[0]](**_decode(body[1], arrays))
    if kind in ("float", "solver"):
        return float(body) if kind == "float" else _PLAIN[body]()
    return {"omitted": OMITTED, "missing": Missing()}[kind]
