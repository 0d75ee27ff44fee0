"""A folder in which a long run keeps what it has finished."""

import dataclasses
import hashlib
import json
import pathlib
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from pdmpjax._compilers.native.call import obstacle
from pdmpjax._compilers.trace.reuse import digest_of
from pdmpjax._engine.core.problem import DefaultSolver
from pdmpjax._engine.run.describe import code_of, example_arguments, program
from pdmpjax._engine.run.threads import Job
from pdmpjax._model import files
from pdmpjax._model.structure import packed

_FORMAT, _VERSION = "pdmpjax.checkpoint", 2
_SETTINGS = "settings.json"
# Raise these when a release changes the steps that a solver takes at the same settings.
# Each compiler has its own, since a rounding can change a step too.
_XLA_NUMERICS, _NATIVE_NUMERICS = 7, 8


class Checkpoint:
    """Each file appears whole or not at all, so a run may be killed at any moment.

    `code` holds the digests of the traced programs. Other versions of JAX and of the
    library trace other programs, so `witness` then stands in for `code`: numbers from
    the first few paths, which most changes to the model would alter.
    """

    def __init__(
        self, folder: files.FilePath, settings: dict, code: dict, witness: np.ndarray
    ) -> None:
        self.folder = pathlib.Path(folder)
        self.folder.mkdir(parents=True, exist_ok=True)
        path = self.folder / _SETTINGS
        if path.exists():
            self._compare(path, settings, code, witness)
        elif any(self.folder.glob("*.npz")):
            raise ValueError(
                f"{folder} holds .npz files but no checkpoint. Give `checkpoint` a "
                "folder of its own."
            )
        elif jax.process_index() == 0:
            header = {"format": _FORMAT, "version": _VERSION, "settings": settings}
            header |= {"witness": witness.tolist(), "numerics": _numerics()}
            header |= {"code": code, "traced_by": _traced_by()}
            with files.replacing(path) as file:
                file.write(json.dumps(header).encode())
        if jax.process_index() == 0:
            files.remove_drafts(self.folder)

    def _compare(
        self, path: pathlib.Path, settings: dict, code: dict, witness: np.ndarray
    ) -> None:
        try:
            stored = json.loads(path.read_bytes())
            newer = stored["format"] != _FORMAT or stored["version"] > _VERSION
            changed = [k for k, v in stored["settings"].items() if settings.get(k) != v]
            seen, numerics = np.array(stored["witness"]), stored.get("numerics", 1)
            if not changed and stored.get("traced_by") == _traced_by():
                changed = [k for k, v in stored["code"].items() if code.get(k) != v]
        except files.DAMAGE as error:
            raise ValueError(f"{path} is damaged or is no checkpoint.") from error
        if newer:
            raise ValueError(f"{path} is from a later release. Upgrade pdmpjax.")
        same = seen.shape == witness.shape and _agree(seen, witness, numerics)
        if changed or not same:
            names = ", ".join(changed) or "the code of the model or of `fn`"
            raise ValueError(
                f"The checkpoint in {self.folder} is from a run with other settings: "
                f"{names}. Restore them, or give `checkpoint` another folder."
            )

    def load(self, name: str) -> list[np.ndarray] | None:
        path = self.folder / f"{name}.npz"
        if not path.exists():
            return None
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                return [arrays[f"arr_{i}"] for i in range(len(arrays) - 1)]
        except files.DAMAGE as error:
            raise ValueError(
                f"{path} is damaged. Delete it to redo that part."
            ) from error

    def save(self, name: str, arrays: Sequence) -> None:
        if jax.process_index() == 0:
            with files.replacing(self.folder / f"{name}.npz") as file:
                np.savez(file, *map(np.asarray, arrays), version=_VERSION)


def is_of_first_release(folder: files.FilePath) -> bool:
    try:
        return "numerics" not in json.loads(
            pathlib.Path(folder, _SETTINGS).read_bytes()
        )
    except files.DAMAGE:
        return False


def _traced_by() -> str:
    """What decides the traced programs besides the model. A digest of the library's
    source stands for its version number, which few commits change."""
    digest = hashlib.sha256()
    for path in sorted(pathlib.Path(__file__).parents[2].rglob("*.py")):
        digest.update(path.read_bytes())
    versions = f"jax {jax.__version__}, equinox {eqx.__version__}"
    return f"pdmpjax {digest.hexdigest()[:16]}, {versions}, numerics {_numerics()}"


def _numerics() -> int:
    return _XLA_NUMERICS if obstacle() else _NATIVE_NUMERICS


def _agree(seen: np.ndarray, witness: np.ndarray, numerics: int) -> bool:
    if numerics == _numerics():
        return np.allclose(seen, witness, 1e-4, 1e-7)
    # Other steps make other errors, which can tip a few paths into another jump.
    return bool(np.isclose(seen, witness, 1e-2, 1e-4).mean() >= 0.75)


def settings_of(job: Job, **more: Any) -> dict[str, str]:
    """A digest of each argument that changes the result, under the name users know."""
    problem, method = job.problem, job.problem.method
    solver = "Tsit5" if isinstance(method.solver, DefaultSolver) else None
    values = {
        "model": problem.system.model,
        "xc0 or xd0": problem.start,
        "key": job.seed[:2],
        "n_paths": job.n_paths,
        "precision": problem.signature.dtype.name,
        "method": (type(method).__name__, solver or type(method.solver).__name__),
        "save_jumps": problem.record and problem.record.size,
        "what is kept": _kept(job),
        "resumable": problem.is_resumable,
        **{f.name: getattr(method, f.name) for f in dataclasses.fields(method)},
        **{name: getattr(problem, name) for name in _LIMITS},
        **more,
    }
    if method.atol is None:  # the default is digested as the value it had in 0.1.0
        dtype = problem.signature.dtype
        # rtol was still a Python float then, and its shortest digits recover that
        # float.
        rtol = float(str(np.asarray(method.rtol)))
        values["atol"] = np.asarray(rtol / 100 + float(np.finfo(dtype).tiny), dtype)
    return {name: _digest(value) for name, value in values.items() if name != "solver"}


def code_in(job: Job, **calls: tuple) -> dict[str, str]:
    """A digest of each of the user's programs.

    Args:
        calls: By name, a further function and arguments for it.
    """
    problem, record, system = job.problem, job.problem.record, job.problem.system
    state = example_arguments(problem.signature)["ends"]
    calls["save"] = problem.save, *state
    calls |= {name: (fn, *state) for name, fn in (system.functionals or {}).items()}
    calls["only"] = record and record.only, np.int32(0), np.int32(0)
    system = dataclasses.replace(system, model=packed(system.model))
    own = digest_of(program, *code_of(system, problem.start, problem.method))
    return {"the code of the model": own.text} | {
        f"the code of `{name}`": digest_of(lambda *xs, fn=fn: fn(*xs), *args).text
        for name, (fn, *args) in calls.items()
        if fn is not None
    }


def _kept(job: Job) -> tuple[str, ...]:
    """The shapes of what `save` and a `Record` leave."""
    saves, record, _ = job.driver.blank(job.problem, (0,), np.full)
    return tuple(str(x.shape) for x in jax.tree.leaves((saves, record)))


_LIMITS = [
    "t0",
    "t1",
    "ts",
    "n_jumps",
    "max_jumps",
    "exponentials",
    "max_pending",
    "max_history",
]


def _digest(tree: PyTree) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, jax.Array) and jnp.issubdtype(
            leaf.dtype, jax.dtypes.prng_key
        ):
            leaf = jax.random.key_data(leaf)
        if isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float | str):
            array = np.asarray(leaf)
            digest.update(f"{array.shape}{array.dtype}".encode() + array.tobytes())
    return digest.hexdigest()[:16]
