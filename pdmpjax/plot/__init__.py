"""Plots of paths and fits. They need matplotlib: `pip install 'pdmpjax[plot]'`."""

from ._bands import bands
from ._distribution import distribution
from ._fit import fit, loss
from ._inference import posterior, profile
from ._paths import paths, raster
from ._series import filtered

__all__ = [
    "bands",
    "distribution",
    "filtered",
    "fit",
    "loss",
    "paths",
    "posterior",
    "profile",
    "raster",
]
