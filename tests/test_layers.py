"""Imports run one way, and private parts of dependencies stay in one folder."""

import ast
import collections
import importlib.util
import pathlib
import re

import pytest

import pdmpjax as px

PACKAGE = pathlib.Path(px.__file__).parent
LAYERS = [
    *(f"_compilers.{x}" for x in ("xla", "native", "trace")),
    "_model",
    *(f"_engine.{x}" for x in ("core", "ode", "features", "methods", "run")),
    *(f"_engine.{x}" for x in ("gradients", "scale")),
    "_api",
    *(f"_inference.{x}" for x in ("data", "steady", "likelihood", "filter", "rare")),
    *(f"_inference.{x}" for x in ("losses", "fitting")),
]
XLA, PARTS = LAYERS[0], {name.split(".")[0] for name in LAYERS if "." in name}
PRIVATE_PARTS = {"internal", "interpreters", "experimental", "extend", "core"}
ON_TOP = {"catalog", "networks", "noise", "plot", "_cli", "__main__"}
# These know the classes of every layer.
ABOVE_ALL = {PACKAGE / f"{x}.py" for x in ("_stored", "_unpickling")}
HEADS = {PACKAGE / x / "__init__.py" for x in ("", *PARTS)}
FILES = sorted(set(PACKAGE.rglob("*.py")) - HEADS - ABOVE_ALL)


def layer_of(names):
    return ".".join(names[: 1 + (names[0] in PARTS)])


def imported(path):
    package = ".".join(path.relative_to(PACKAGE.parent).parent.parts)
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name(
                "." * node.level + (node.module or ""), package
            )
            yield from (f"{module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("path", FILES, ids=lambda path: str(path.relative_to(PACKAGE)))
def test_imports(path):
    own = layer_of(path.relative_to(PACKAGE).with_suffix("").parts)
    allowed = (
        {own, "_cli", XLA, "_model.structure", *px.__all__}
        if own in ON_TOP
        else LAYERS[: LAYERS.index(own) + 1]
    )
    for name in imported(path):
        root, *inner = name.split(".")
        if root == "pdmpjax":
            assert {layer_of(inner), ".".join(inner[:2])} & {*allowed}, name
        elif own != XLA:
            assert not any(
                part.startswith("_") or part in PRIVATE_PARTS for part in inner
            ), name
    if own != XLA:
        assert not re.search(
            "default_backend|__version_info__", path.read_text("utf-8")
        )


def test_no_folder_is_crowded():
    tests = pathlib.Path(__file__).parent
    files = [*PACKAGE.rglob("*.py"), *tests.rglob("*.py")]
    assert max(collections.Counter(path.parent for path in files).values()) <= 14
