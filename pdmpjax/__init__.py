"""Simulate and fit piecewise deterministic Markov processes with JAX.

The method is in `_engine/methods/chv.py`, and the loop that drives it in
`_engine/run/jumps.py`.
"""

from ._api.ensemble import ensemble
from ._api.estimate import Estimate, estimate_gradient
from ._api.expectation import expectation
from ._api.simulate import simulate
from ._api.summarize import Summary, summarize
from ._engine.gradients.differences import Differences
from ._engine.gradients.refusal import Pathwise
from ._engine.methods.chv import CHV
from ._engine.methods.event_location import EventLocation
from ._engine.methods.mixed import Mixed
from ._engine.methods.thinning import Thinning
from ._engine.ode.solvers import AutoStiff
from ._inference.data.events import Events
from ._inference.data.time_series import TimeSeries
from ._inference.filter.particle_filter import particle_filter
from ._inference.filter.result import FilterResult
from ._inference.fitting.design import Condition
from ._inference.fitting.errors.uncertainty import Uncertainty
from ._inference.fitting.fit import fit
from ._inference.fitting.inference.posterior import Posterior
from ._inference.fitting.inference.profile import Profile
from ._inference.fitting.likelihood import likelihood
from ._inference.fitting.result import FitResult
from ._inference.likelihood.log_likelihood import log_likelihood
from ._inference.losses.histogram import Histogram
from ._inference.losses.losses import MMD, EnergyDistance, Moments
from ._inference.rare.probability import probability
from ._inference.steady.stationary import stationary
from ._model.pdmp import PDMP, from_functions
from ._model.per_path import PerPath
from ._model.solution import JumpKind, Jumps, Record, Solution
from ._model.status import SimulationError, Status

# isort: split
# These build on the names above.
from . import _stored, _unpickling, catalog, networks, noise, plot
from .networks import read_sbml

__all__ = [
    "CHV",
    "MMD",
    "PDMP",
    "AutoStiff",
    "Condition",
    "Differences",
    "EnergyDistance",
    "Estimate",
    "EventLocation",
    "Events",
    "FilterResult",
    "FitResult",
    "Histogram",
    "JumpKind",
    "Jumps",
    "Mixed",
    "Moments",
    "Pathwise",
    "PerPath",
    "Posterior",
    "Profile",
    "Record",
    "SimulationError",
    "Solution",
    "Status",
    "Summary",
    "Thinning",
    "TimeSeries",
    "Uncertainty",
    "catalog",
    "ensemble",
    "estimate_gradient",
    "expectation",
    "fit",
    "from_functions",
    "likelihood",
    "log_likelihood",
    "networks",
    "noise",
    "particle_filter",
    "plot",
    "probability",
    "read_sbml",
    "simulate",
    "stationary",
    "summarize",
]

_unpickling.register_former_modules(_stored.name_classes())
