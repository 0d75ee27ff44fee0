"""The names under which classes are pickled, which do not depend on the layout.

A pickle names a class by its module. So a public class takes the module that exports
it, and a private one that a public object can hold takes this module. A class may then
move freely, but it must keep its name and read the fields that it once had.

The models of the catalog keep their own modules, where `inspect` looks for their code.
"""

import sys
from typing import Any

from pdmpjax._api.arguments import _Omitted
from pdmpjax._compilers.trace.primitives import Kind
from pdmpjax._engine.core.initial import Pause, Start
from pdmpjax._engine.core.parts import Layout
from pdmpjax._engine.core.problem import DefaultSolver, Derivative
from pdmpjax._engine.core.system import Signature, System
from pdmpjax._engine.features import FEATURES
from pdmpjax._engine.run.population import Population
from pdmpjax._inference.data.observe import Observer
from pdmpjax._inference.data.panel import Panel
from pdmpjax._inference.data.records import Records
from pdmpjax._inference.filter.problem import Filtering, _breakable, _weigh
from pdmpjax._inference.filter.result import Stored, _Frame
from pdmpjax._inference.fitting.parameters import Parameters
from pdmpjax._inference.fitting.saving.storage import Missing
from pdmpjax._inference.rare.probability import Probability
from pdmpjax._model.leaves import ByName, Range
from pdmpjax._model.names import Names
from pdmpjax._model.pdmp import _FromFunctions
from pdmpjax.networks._definition import Assignment, Event
from pdmpjax.networks._formula import _from_rows
from pdmpjax.networks._network import ImportedNetwork
from pdmpjax.networks._plan import Effect, Plan
from pdmpjax.networks._sbml.events import EventState, NetworkWithEvents
from pdmpjax.networks._triggers import SwitchTime, Watch
from pdmpjax.networks._values import Packed

_PRIVATE = (
    # In models.
    *(_FromFunctions, ImportedNetwork, NetworkWithEvents, EventState, Packed, Plan),
    *(Assignment, Effect, Event, SwitchTime, Watch, _from_rows),
    # In settings, data and results.
    *(_Omitted, DefaultSolver, Records, Probability, ByName, Missing, Names),
    *(Parameters, Range),
    # In the result of a filter, which keeps its problem for `smooth`.
    *(Stored, _Frame, Filtering, Observer, Panel, Population, _breakable, _weigh),
    *(Derivative, Kind, Layout, Pause, Signature, Start, System, *FEATURES),
)


def name_classes() -> dict[str, Any]:
    """Give each class its lasting module, and return them all by name."""
    found = {}
    for each in _PRIVATE:
        each.__module__ = __name__
        found[each.__name__] = globals()[each.__name__] = each
    for place in ("pdmpjax", "pdmpjax.networks", "pdmpjax.catalog"):
        module = sys.modules[place]
        for name in module.__all__:
            if isinstance(each := getattr(module, name), type):
                found[name] = each
                if place != "pdmpjax.catalog":
                    each.__module__ = place
    return found
