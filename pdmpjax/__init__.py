"""Simulate and fit piecewise deterministic Markov processes with JAX."""

from ._api.ensemble import ensemble
from ._api.expectation import Estimate, estimate_gradient, expectation
from ._api.simulate import simulate
from ._gradients.pathwise import Pathwise
from ._loops.sweep import PerPath
from ._methods.chv import CHV
from ._methods.event_location import EventLocation
from ._methods.mixed import Mixed
from ._methods.thinning import Thinning
from ._model.pdmp import PDMP, from_functions
from ._model.solution import JumpKind, Jumps, Solution
from ._model.status import SimulationError, Status
from ._path.solvers import AutoStiff

# isort: split
# These build on the names above.
from . import catalog

__all__ = [
    "CHV",
    "PDMP",
    "AutoStiff",
    "Estimate",
    "EventLocation",
    "JumpKind",
    "Jumps",
    "Mixed",
    "Pathwise",
    "PerPath",
    "SimulationError",
    "Solution",
    "Status",
    "Thinning",
    "catalog",
    "ensemble",
    "estimate_gradient",
    "expectation",
    "from_functions",
    "simulate",
]
