"""Plots of solutions. They need matplotlib: `pip install 'pdmpjax[plot]'`."""

from ._bands import bands
from ._distribution import distribution
from ._paths import paths

__all__ = ["bands", "distribution", "paths"]
