"""Draw docs/images/morris-lecar.png, the picture in the README."""

import pathlib

import jax
import numpy as np
from matplotlib.figure import Figure

import pdmpjax as px
from pdmpjax import plot

PICTURE = pathlib.Path(__file__).parents[1] / "docs" / "images" / "morris-lecar.png"


def main():
    jax.config.update("jax_enable_x64", True)
    model, ts = px.catalog.MorrisLecar(), np.linspace(0, 150, 301)
    paths = px.ensemble(model, key=jax.random.key(0), n_paths=10_000, t1=150.0, ts=ts)
    figure = Figure((10, 2.7), layout="constrained")
    left, middle, right = figure.subplots(1, 3, width_ratios=[3, 3, 2])
    middle.sharey(left)
    plot.paths(paths, model, "v", n_paths=3, ax=left)
    plot.bands(paths, model, "v", ax=middle)
    plot.distribution(paths, model, "potassium", ax=right)
    left.set(title="Three paths of a Morris-Lecar neuron", ylabel="voltage")
    middle.set(title="10,000 paths", ylabel="")
    right.set(title="At t = 150", xlabel="open potassium channels")
    figure.savefig(PICTURE, dpi=90)


if __name__ == "__main__":
    main()
