"""The one foreign function that XLA knows on a CPU, and the code that it calls.

A call's last operand is its own machine code, behind a digest of it. The handler looks
the digest up in a linked list of what is loaded. So a compiled program holds no
address, and JAX's compilation cache may keep it. If the code has been freed, or was
compiled in another process, the handler has it loaded again from the operand.

The handler is written in LLVM's language, in `handler.ll`.
"""

import collections
import ctypes
import functools
import hashlib
import pathlib
import struct
import threading
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from pdmpjax._compilers.xla.custom_call import ffi_structures, ffi_version
from pdmpjax._compilers.xla.interrupts import workers
from pdmpjax._compilers.xla.resources import n_threads

from . import machine
from .function import Module

TARGET, ENTRY = "pdmpjax_native_v2", "run"
_DIGEST_BYTES = 16

# The structures of xla/ffi/api/c_api.h that the handler reads, up to the last field
# that it uses. Most releases of jaxlib only add to the header, so it is compared with
# these, and not with a list of versions.
_HEAD = "size_t struct_size; *extension_start; "
_STRUCTURES = {
    "Args": _HEAD + "int64_t size; *types; *args; ",
    "Rets": _HEAD + "int64_t size; *types; *rets; ",
    "CallFrame": _HEAD + "*api; *ctx; ExecutionStage stage; Args args; Rets rets; ",
    "Buffer": _HEAD + "DataType dtype; *data; int64_t rank; *dims; ",
    "Api_Version": _HEAD + "int major_version; int minor_version; ",
    "Metadata": "size_t struct_size; Api_Version api_version; Handler_Traits traits; ",
    "Api": _HEAD + "Api_Version api_version; *internal_api; *Error_Create; ",
    "Error_Destroy_Args": _HEAD + "*error; ",
    "ThreadPool_Schedule_Args": _HEAD + "*ctx; *task; *data; ",
    "Error_Create_Args": _HEAD + "*message; Error_Code errc; ",
}
# The positions of further functions among the fields of "Api". The fields between them
# have had two names, and so are not compared.
_PLACES = {"*Error_Destroy": 6, "*ThreadPool_Schedule": 15}
# These structures are embedded in others, so they may not even gain a field.
_NESTED = ("Args", "Api_Version")
# The head of an extension has had two names.
_EXTENSIONS = {
    "Extension_Base": "Extension_Type",
    "InternalExtension": "InternalExtension_Type",
}

# The operand's head: the digest, the number of tasks and the scratch bytes of each.
_OPERAND_HEAD = struct.Struct(f"={_DIGEST_BYTES}sqq")
# Python's own memory and locks need no GIL, and are the same on every system.
_OF_PYTHON = (
    *("PyMem_RawMalloc", "PyMem_RawFree"),
    *(f"PyThread_{verb}_lock" for verb in ("allocate", "acquire", "release", "free")),
)
# Where XLA_FFI_Buffer has the address of its data.
_DATA_OFFSET = 24


def own_text(minor: int) -> str:
    text = pathlib.Path(__file__).with_suffix(".ll").read_text("utf-8")
    return text.replace("MINOR_VERSION", str(minor))


def task_text(module: Module, target: machine.Target) -> str:
    """The function that runs one task. It takes XLA's lists of buffers."""
    parameters = "ptr %operands, ptr %results, ptr %scratch, i64 %task, ptr %stops"
    head = [f"define void @{ENTRY}({parameters}) {target.attributes} {{"]
    for side, count in ("operands", module.n_operands), ("results", module.n_results):
        for k in range(count):
            name = f"%{side}{k}"
            head += [
                f"{name}.slot = getelementptr ptr, ptr %{side}, i64 {k}",
                f"{name}.buffer = load ptr, ptr {name}.slot",
                f"{name}.at = getelementptr i8, ptr {name}.buffer, i64 {_DATA_OFFSET}",
                f"{name} = load ptr, ptr {name}.at",
            ]
    return module.text(head)


class _Entry(ctypes.Structure):
    _fields_ = (
        ("digest", ctypes.c_ubyte * _DIGEST_BYTES),
        ("code", ctypes.c_void_p),
        ("n_users", ctypes.c_int64),
        ("older", ctypes.c_void_p),
    )


class Code:
    """Machine code, which stays loaded while this object is alive."""

    def __init__(self, operand: bytes) -> None:
        self.operand = operand


class _Loader:
    def __init__(self, minor: int) -> None:
        text = own_text(minor)
        symbols = "handle", "publish", "withdraw", "newest", "reload"
        pointer, size = ctypes.c_void_p, ctypes.c_int64
        imports = {"workers": ctypes.addressof(workers)}
        for name in _OF_PYTHON:
            imports[name] = ctypes.cast(ctypes.pythonapi[name], pointer).value or 0
        code = machine.compile_module(text, machine.host())
        self.own = machine.link(code, *symbols, imports=imports)
        self.publish = ctypes.CFUNCTYPE(None, pointer, pointer)(self.own["publish"])
        self.withdraw = ctypes.CFUNCTYPE(size, pointer)(self.own["withdraw"])
        self.callback = ctypes.CFUNCTYPE(ctypes.c_int32, pointer, size)(self._reload)
        self.publish(self.own["reload"], ctypes.cast(self.callback, pointer))
        self.lock = threading.Lock()
        # A call may be walking the list at any time, so no entry is ever removed.
        self.entries: dict[bytes, _Entry] = {}
        self.libraries: dict[bytes, Any] = {}
        self.wanted = weakref.WeakValueDictionary[bytes, Code]()
        self.reloaded = collections.deque[Code](maxlen=16)
        handler = jax.ffi.pycapsule(
            ctypes.CFUNCTYPE(pointer, pointer)(self.own["handle"])
        )
        jax.ffi.register_ffi_target(TARGET, handler, platform="cpu")

    def load(self, operand: bytes) -> Code:
        digest = operand[:_DIGEST_BYTES]
        with self.lock:
            code = self.wanted.setdefault(digest, Code(operand))
            self._free_unwanted()
            if digest not in self.libraries:
                image = operand[_OPERAND_HEAD.size :]
                self.libraries[digest] = machine.link(image, ENTRY)
            if digest not in self.entries:
                older = next(
                    map(ctypes.addressof, reversed(self.entries.values())), None
                )
                self.entries[digest] = _Entry(tuple(digest), None, 0, older)
                self.publish(self.own["newest"], ctypes.addressof(self.entries[digest]))
            place = ctypes.addressof(self.entries[digest]) + _Entry.code.offset
            self.publish(place, self.libraries[digest][ENTRY])
        return code

    def _free_unwanted(self) -> None:
        for digest in [x for x in self.libraries if x not in self.wanted]:
            if self.withdraw(ctypes.addressof(self.entries[digest])) == 0:
                del self.libraries[digest]

    def _reload(self, address: int, size: int) -> int:
        try:
            workers.most_busy = n_threads()  # no verb may have run in this process
            self.reloaded.append(self.load(ctypes.string_at(address, size)))
        except Exception:  # it cannot pass through XLA; the handler reports an error
            return 0
        return 1


_starting = threading.Lock()


def _has_known_layout(found: dict[str, str]) -> bool:
    fields = found.get("Api", "").split("; ")
    has_extension = any(
        found.get(name) == f"size_t struct_size; {kind} type; *next; "
        and found.get("Metadata_Extension") == f"{name} extension_base; *metadata; "
        for name, kind in _EXTENSIONS.items()
    )
    return (
        has_extension
        and all(fields[k : k + 1] == [name] for name, k in _PLACES.items())
        and all(found.get(name, "").startswith(x) for name, x in _STRUCTURES.items())
        and all(found[name] == _STRUCTURES[name] for name in _NESTED)
    )


@functools.cache
def _started() -> _Loader | str:
    version = ffi_version()
    if version[:1] != (0,) or not _has_known_layout(ffi_structures()):
        return f"this jaxlib has an unknown FFI version, {version}"
    try:
        if not machine.host().triple.startswith(("x86_64", "aarch64", "arm64")):
            return "this kind of processor is not supported"
        loader = _Loader(version[1])
    except Exception as error:  # whatever it is, XLA still works
        return f"llvmlite cannot run here ({error})"
    # XLA keeps the handler's address until the process ends, and may be running it.
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(loader))
    return loader


def loader() -> _Loader | str:
    """The loader, or why this host has none."""
    with _starting:
        return _started()


# Compiled code by the digest of its text, so that a new trace need not compile again.
_compiled = weakref.WeakValueDictionary[bytes, Code]()


def load(text: str, n_tasks: int, scratch_bytes: int) -> Code:
    key = hashlib.sha256(f"{n_tasks} {text}".encode()).digest()
    if (code := _compiled.get(key)) is None:
        found = loader()
        assert isinstance(found, _Loader)
        image = machine.compile_module(text, machine.host())
        digest = hashlib.sha256(key + image).digest()[:_DIGEST_BYTES]
        code = found.load(_OPERAND_HEAD.pack(digest, n_tasks, scratch_bytes) + image)
        _compiled[key] = code
    return code


def launcher(module: Module, n_tasks: int) -> tuple[Callable, Code]:
    """A function of the operands and the results' types, and the code that it calls."""
    code = load(task_text(module, machine.host()), n_tasks, module.scratch_bytes)

    def launch(operands: Sequence[Array], types: list[jax.ShapeDtypeStruct]) -> Any:
        foreign = jax.ffi.ffi_call(TARGET, types, input_output_aliases=module.aliases)
        return foreign(*operands, np.frombuffer(code.operand, np.uint8))

    return launch, code
