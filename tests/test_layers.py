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
    "_xla",
    "_native",
    "_trace",
    "_model",
    "_core",
    "_ode",
    "_features",
    "_methods",
    "_run",
    "_gradients",
    "_scale",
    "_api",
    "_data",
    "_steady",
    "_likelihood",
    "_filter",
    "_rare",
    "_losses",
    "_fitting",
]
PRIVATE_PARTS = {"internal", "interpreters", "experimental", "extend", "core"}
ON_TOP = {"catalog", "networks", "noise", "plot", "_cli", "__main__"}
FILES = [
    path for path in sorted(PACKAGE.rglob("*.py")) if path != PACKAGE / "__init__.py"
]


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
    own = path.relative_to(PACKAGE).with_suffix("").parts[0]
    allowed = (
        {own, "_cli", "_xla", *px.__all__}
        if own in ON_TOP
        else LAYERS[: LAYERS.index(own) + 1]
    )
    for name in imported(path):
        root, *inner = name.split(".")
        if root == "pdmpjax":
            assert inner[0] in allowed, name
        elif own != "_xla":
            assert not any(
                part.startswith("_") or part in PRIVATE_PARTS for part in inner
            ), name
    if own != "_xla":
        assert not re.search(
            "default_backend|__version_info__", path.read_text("utf-8")
        )


def test_no_folder_is_crowded():
    tests = pathlib.Path(__file__).parent
    files = [*PACKAGE.rglob("*.py"), *tests.rglob("*.py")]
    assert max(collections.Counter(path.parent for path in files).values()) <= 14
