"""Opening what releases 0.1.0 to 0.3.0 pickled.

Their pickles name each class by the private module that held it. Each such module gets
a stand-in if it is gone, and finds a class that it lacks by name (see `_stored.py`).
The inner parts of an old fit are read as bare records, from which it is built again.
"""

import collections
import dataclasses
import functools
import sys
import types
from typing import Any

from pdmpjax._compilers.xla.private import alias_key_modules, revived
from pdmpjax._compilers.xla.settings import entry_point
from pdmpjax._inference.fitting.errors.uncertainty import Uncertainty
from pdmpjax._inference.fitting.optimizers.gradient import _Moments
from pdmpjax._inference.fitting.parameters import Parameters
from pdmpjax._inference.fitting.result import FitResult
from pdmpjax._inference.fitting.saving.restore import put_together, taken_apart
from pdmpjax._inference.fitting.saving.storage import Missing, with_defaults
from pdmpjax._inference.fitting.setup import Iterate
from pdmpjax._inference.losses.histogram import BinnedDistance
from pdmpjax._model.leaves import Range
from pdmpjax.networks._triggers import SwitchTime

# The modules that a pickle of 0.1.0 or 0.2.0 can name, by package.
_BEFORE_0_3 = {
    "_core": "problem",
    "_data": "observe",
    "_fitting": "conditions descent errors.uncertainty histogram laws.rows "
    "laws.scoring losses observe optimizer pairs parameters result setup storage "
    "targets uncertainty",
    "_gradients": "differences pathwise",
    "_likelihood": "particle_filter",
    "_loops": "sweep",
    "_losses": "histogram losses pairs targets",
    "_methods": "chv event_location mixed thinning",
    "_ode": "solvers",
    "_path": "solvers",
    "_run": "sweep",
    "networks": "_events _triggers",
}
# Those of 0.3.0. No later release adds to them.
_OF_0_3 = {
    "_api": "arguments estimate summarize",
    "_compilers.trace": "primitives",
    "_engine.core": "initial parts problem system",
    "_engine.features": "boundaries compensation delays ending lags overflow schedule",
    "_engine.gradients": "differences pathwise",
    "_engine.methods": "chv event_location mixed thinning",
    "_engine.ode": "solvers",
    "_engine.run": "population sweep",
    "_inference.data": "observe panel records time_series",
    "_inference.filter": "problem result",
    "_inference.fitting": "design errors.uncertainty inference.posterior "
    "inference.profile objectives.distance objectives.experiment objectives.rows "
    "objectives.series objectives.snapshots optimizers.gradient optimizers.scoring "
    "optimizers.secants parameters result saving.storage setup",
    "_inference.losses": "histogram losses pairs targets",
    "_inference.rare": "probability",
    "_model": "leaves pdmp solution status",
    "catalog": "_classic _generalised _neurons _paper",
    "networks": "_definition _formula _network _plan _reactions _sbml.events _values",
}


class _Fields:
    """A dataclass of an earlier release. Its defaults are what 0.1.0 lacked."""

    gradient = settled_at = span = None
    differenced, pace = (), 1.0


class _Values(tuple):
    """A named tuple of an earlier release."""

    def __new__(cls, *values: object) -> "_Values":
        return super().__new__(cls, values)


class _Dropped:
    """The state of an optimiser that has been replaced. The new one starts afresh."""

    def __new__(cls, *values: object) -> Any:
        return ()


class _Likelihood:
    """What 0.2.0 kept as the loss of a fit by likelihood."""


_Experiment = collections.namedtuple(
    "_Experiment",
    "condition design loss target size paired t0 columns burn_ins",
    defaults=(None, {}, (None, None)),
)


def _completed(kind: type) -> type:
    """Stands for a dataclass that has gained fields with a `default_factory`."""

    class Earlier:
        def __new__(cls) -> Any:
            instance = object.__new__(kind)
            for field in dataclasses.fields(kind):
                if field.default_factory is not dataclasses.MISSING:
                    vars(instance)[field.name] = field.default_factory()
            return instance

    return Earlier


class _Fit(FitResult):
    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickle makes an instance before it reads the fields, and keeps that one.
        vars(self).update(vars(_rebuilt(**state)))
        object.__setattr__(self, "__class__", FitResult)


@entry_point
def _rebuilt(
    model: Any,
    losses: Any,
    stopped: str | None,
    _setup: Any,
    _state: Any,
    _lacking: tuple[str, ...] = (),
    _stored: dict[str, Any] | None = None,
) -> FitResult:
    """By way of what `save` would write, with the functions left in."""
    first, _setup.key = _setup.experiments[0], revived(_setup.key)
    if _stored is None:
        t0 = first.design.options.get("t0", first.t0)
        _setup.experiments = [x._replace(t0=t0) for x in _setup.experiments]
        stored = taken_apart(_setup, _state, stopped)
    else:  # it was loaded without some of its functions
        stored = with_defaults(_stored)
        stored["conditions"] = [
            old | vars(each.condition)
            for old, each in zip(stored["conditions"], _setup.experiments, strict=True)
        ]
        if first.design is not None and isinstance(stored["loss"], Missing):
            stored["loss"] = first.loss
        if first.design is not None:
            stored["method"] = first.design.options["method"]
    if isinstance(stored["loss"], _Likelihood):
        stored["loss"] = None
    given = {} if _setup.optimizer is None else {"optimizer": _setup.optimizer}
    setup, state, lacking = put_together(stored, _setup.parameters.template, given)
    kept = stored if lacking else None
    return FitResult(model, losses, stopped, setup, state, lacking, kept)


_STAND_INS = {
    **dict.fromkeys(("Design", "Observer", "Setup"), _Fields),
    **dict.fromkeys(("Block", "Grouped", "Rows", "Target"), _Values),
    **dict.fromkeys(("_Bins", "_Matched", "_Sorted"), _Values),
    **dict.fromkeys(("Iterate", "State"), Iterate),
    "BinnedDistance": BinnedDistance,
    "Experiment": _Experiment,
    "FitResult": _Fit,
    "Likelihood": _Likelihood,
    "Moment": SwitchTime,
    "Parameters": _completed(Parameters),
    **dict.fromkeys(("Scoring", "Secants"), _Dropped),
    "Uncertainty": _completed(Uncertainty),
    "_Moments": _Moments,
    "_Range": Range,
}


def _find(classes: dict[str, Any], name: str) -> Any:
    if name not in classes:
        raise AttributeError(name)
    return classes[name]


def register_former_modules(today: dict[str, Any]) -> None:
    """`today` has the classes that a pickle of this release can name."""
    alias_key_modules()
    releases = (_BEFORE_0_3, today | _STAND_INS), (_OF_0_3, _STAND_INS | today)
    for packages, classes in releases:
        for package, modules in packages.items():
            for module in modules.split():
                path = place = f"pdmpjax.{package}.{module}"
                while path not in sys.modules:  # pickle imports the packages too
                    sys.modules[path] = types.ModuleType(path)
                    path = path.rpartition(".")[0]
                vars(sys.modules[place])["__getattr__"] = functools.partial(
                    _find, classes
                )
