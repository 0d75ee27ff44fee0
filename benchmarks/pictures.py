"""Write docs/gallery.md, and draw its pictures, the README's and the manual's."""

import base64
import inspect
import json
import pathlib
import re

import jax
import matplotlib.pyplot as plt
import numpy as np

import pdmpjax as px
from pdmpjax._cli.models import CATALOG

ROOT = pathlib.Path(__file__).parents[1]
IMAGES = ROOT / "docs" / "images"
OPENING = """# Gallery

Each model of the [catalog](catalog.md) with its whole source, to start your own from.
`State` is the pair `(xc, xd)`, and `Named` a dict of arrays.
`python benchmarks/pictures.py` writes this page.
"""
# What to draw, where it is not the first variable.
SHOWN = {"gene": "protein", "sir": "I"}


def figure(*widths):
    return plt.subplots(
        1, len(widths), figsize=(9, 2.4), width_ratios=widths, layout="constrained"
    )[1]


def save(name):
    plt.savefig(IMAGES / f"{name}.png", dpi=80)
    plt.close("all")


def draw(name, model, t1):
    run = dict(key=jax.random.key(0), t1=t1, ts=np.linspace(0, t1, 601))
    paths = px.ensemble(model, n_paths=16 if name == "neurons" else 256, **run)
    left, right = figure(1, 1)
    px.plot.bands(paths, model, SHOWN.get(name), ax=right)
    if name in ("hawkes", "neurons"):
        path = px.simulate(model, save_jumps=px.Record(states=False), **run)
        px.plot.raster(path, ax=left)
    elif name == "cable":
        extent = (0, t1, 0, model.length)
        left.imshow(paths.xc[0].T, aspect="auto", origin="lower", extent=extent)
        left.set(xlabel="time", ylabel="place on the fibre")
    else:
        px.plot.paths(paths, model, SHOWN.get(name), n_paths=3, ax=left)
    if name in ("example-1", "example-2"):
        left.set_yscale("log")
    save(name)


def gallery():
    entries = [
        f"## {kind.__name__}\n\n![Paths of {kind.__name__}, and the bands of an "
        f"ensemble](images/{name}.png)\n\n```py\n{inspect.getsource(kind)}```\n"
        for name, (kind, _) in CATALOG.items()
    ]
    return "\n".join([OPENING, *entries])


def from_page(name):
    """Each block that is followed by a picture draws it."""
    page, namespace = (ROOT / "docs" / f"{name}.md").read_text(), {"__name__": "page"}
    blocks = r"^```python\n(.*?)^```\n(?:\n!\[[^]]*\]\(images/([\w-]+))?"
    for code, picture in re.findall(blocks, page, re.S | re.M):
        exec(code, namespace)
        if picture:
            plt.gcf().set(size_inches=(8, 2.6), layout_engine="constrained")
            save(picture)


def from_notebook(name):
    cells = json.loads((ROOT / "notebooks" / f"{name}.ipynb").read_text())["cells"]
    picture = cells[-1]["outputs"][-1]["data"]["image/png"]
    (IMAGES / f"{name}.png").write_bytes(base64.b64decode(picture))


def main():
    from_page("tutorial")
    from_page("rare-events")
    from_notebook("influenza")
    jax.config.update("jax_enable_x64", True)
    for name, (kind, t1) in CATALOG.items():
        draw(name, kind(), t1)
    (ROOT / "docs" / "gallery.md").write_text(gallery())


if __name__ == "__main__":
    main()
