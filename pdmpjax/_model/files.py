"""Named pytrees of arrays in an .npz file, with their structure in a JSON header."""

import collections
import contextlib
import functools
import json
import os
import pathlib
import secrets
import tokenize
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

import jax
import numpy as np
from jaxtyping import PyTree

FilePath = str | os.PathLike[str]

VERSION = 4
_FORMAT = "pdmpjax.Solution"
_NUMBERS = "biufc"
# What reading bytes that are not ours can raise.
DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    tokenize.TokenError,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
)


class NewerFormat(Exception):
    """The file is sound, and from a later release."""


@contextlib.contextmanager
def replacing(path: FilePath) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is complete."""
    target = pathlib.Path(path).resolve()
    if target.exists() and not target.is_file():
        raise OSError(f"Cannot write {path}: it is not a regular file.")
    draft = target.with_name(f".pdmpjax-{secrets.token_hex(8)}.tmp")
    try:
        file = draft.open("xb")
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
    try:
        with file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def remove_drafts(folder: pathlib.Path) -> None:
    """Delete the drafts of killed processes. No other process may be writing there."""
    for draft in folder.glob(".pdmpjax-*.tmp"):
        draft.unlink(missing_ok=True)


def write(path: FilePath, trees: dict[str, PyTree]) -> None:
    arrays: dict[str, Any] = {}
    fields = {name: _describe(name, tree, arrays) for name, tree in trees.items()}
    header = {"format": _FORMAT, "version": VERSION, "fields": fields}
    arrays["header"] = np.array(json.dumps(header))
    with replacing(path) as file:
        np.savez(file, **arrays)


@contextlib.contextmanager
def reading(path: FilePath, what: str, writer: str, version: int) -> Iterator[BinaryIO]:
    """The open file. Whatever goes wrong in reading it is put in the user's words."""
    with open(path, "rb") as file:
        try:
            yield file
        except NewerFormat as error:
            raise ValueError(
                f"{path} has format version {error}, and this release reads up to "
                f"{version}. Upgrade pdmpjax."
            ) from None
        except DAMAGE as error:
            raise ValueError(
                f"Cannot read {path} as {what}: {error}. It may be damaged, or not "
                f"written by {writer}."
            ) from error


@contextlib.contextmanager
def archive(file: BinaryIO, kind: str, version: int) -> Iterator[tuple[dict, Any]]:
    """The header and the arrays of a file of this kind, up to this version."""
    if file.read(2) != b"PK":
        raise ValueError("it is not an .npz archive")
    file.seek(0)
    with np.load(file, allow_pickle=False) as arrays:
        header = json.loads(str(arrays["header"])) if "header" in arrays else {}
        if header.get("format") != kind:
            raise ValueError(f"it has no pdmpjax header for a {kind.split('.')[-1]}")
        if header["version"] > version:
            raise NewerFormat(header["version"])
        yield header, arrays


def numbers(arrays: PyTree, name: str) -> np.ndarray:
    array = arrays[name]
    if array.dtype.kind not in _NUMBERS:
        raise ValueError(f"`{name}` does not hold numbers")
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def read(file: BinaryIO) -> dict[str, PyTree]:
    with archive(file, _FORMAT, VERSION) as (header, arrays):
        return {name: _build(node, arrays) for name, node in header["fields"].items()}


def recast(tree: PyTree, like: PyTree) -> PyTree:
    """A tree that `read` gave, in the classes of `like`."""
    if _outline(tree) != _outline(like):
        raise ValueError(
            f"`like` has {_outline(like)} where the file has {_outline(tree)}."
        )
    if tree is None or _is_leaf(tree):
        return tree
    keys, examples, treedef = _children(like)
    values = dict(zip(*_children(tree)[:2], strict=True))
    pairs = zip(keys, examples, strict=True)
    return treedef.unflatten([recast(values[key], example) for key, example in pairs])


def _is_leaf(tree: PyTree) -> bool:
    return jax.tree_util.all_leaves([tree])


def _outline(tree: PyTree) -> str:
    if tree is None or _is_leaf(tree):
        return "None" if tree is None else "an array"
    return f"the parts {sorted(_children(tree)[0], key=str)}"


def _children(tree: PyTree) -> tuple[list[Any], list[PyTree], Any]:
    """One level of a pytree: its keys as JSON holds them, its values, its treedef."""
    pairs, treedef = jax.tree.flatten_with_path(tree, is_leaf=lambda x: x is not tree)
    keys = [_plain_key(path[0]) for path, _ in pairs if path]
    return keys, [value for _, value in pairs], treedef


def _plain_key(entry: Any) -> int | str:
    key = next(getattr(entry, n) for n in ("key", "name", "idx") if hasattr(entry, n))
    return key if type(key) in (str, int, float, bool) else str(key)


def _describe(name: str, tree: PyTree, arrays: dict[str, np.ndarray]) -> Any:
    """The header's node for `tree`. Its leaves are added to `arrays`."""
    if tree is None:
        return None
    if _is_leaf(tree):
        arrays[name] = np.asarray(tree)
        if arrays[name].dtype.kind not in _NUMBERS:
            raise TypeError(
                f"Cannot save `{name}`, whose dtype {arrays[name].dtype} is not one of "
                "NumPy's own. Cast it first."
            )
        return name
    keys, values, _ = _children(tree)
    nodes = [_describe(f"{name}.{i}", x, arrays) for i, x in enumerate(values)]
    if type(tree) in (tuple, list):
        return {"type": type(tree).__name__, "keys": keys, "values": nodes}
    if isinstance(tree, dict):
        return {"type": "dict", "keys": keys, "values": nodes}
    return {"type": "class", "name": type(tree).__name__, "keys": keys, "values": nodes}


def _build(node: PyTree, arrays: PyTree) -> PyTree:
    if node is None:
        return None
    if isinstance(node, str):
        return numbers(arrays, node)
    keys, values = node["keys"], [_build(x, arrays) for x in node["values"]]
    if node["type"] in ("tuple", "list"):
        return tuple(values) if node["type"] == "tuple" else values
    if node["type"] == "class":
        # A stand-in, since importing a class that a file names would run its code.
        with contextlib.suppress(ValueError):
            return _stand_in(node["name"].lstrip("_"), tuple(keys))(*values)
    return dict(zip(keys, values, strict=True))


@functools.cache
def _stand_in(name: str, fields: tuple[str, ...]) -> Any:
    """Cached, so that `xc` and `xc_final` come back with one tree structure."""
    return collections.namedtuple(name, fields)  # pyright: ignore[reportUntypedNamedTuple]
