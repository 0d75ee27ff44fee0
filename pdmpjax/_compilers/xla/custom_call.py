"""A primitive that holds a program, which another compiler than XLA's may take over."""

import functools
import os
import pathlib
import re
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax._src import core, lib
from jax._src.interpreters import partial_eval
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree

from .private import run_jaxpr


def _ffi_header() -> str:
    """The C header of XLA's interface for foreign functions, without its comments."""
    try:
        header = pathlib.Path(jax.ffi.include_dir(), "xla/ffi/api/c_api.h").read_text()
    except OSError:
        return ""
    return re.sub(r"//.*", "", header)


def ffi_version() -> tuple[int, ...]:
    """The (major, minor) version of XLA's FFI, or () if the header cannot be read."""
    return tuple(
        map(int, re.findall(r"#define XLA_FFI_API_M..OR (\d+)", _ffi_header()))
    )


def ffi_structures() -> dict[str, str]:
    """The fields of each structure, with `*` for the type of any pointer."""
    header = _ffi_header().replace("XLA_FFI_", "")
    header = re.sub(r"_API_STRUCT_FIELD\((\w+)\)", r"void* \1", header)
    return {
        name: "".join(
            re.sub(r".*\* ?", "*", " ".join(field.split())) + "; "
            for field in body.split(";")[:-1]
        )
        for name, body in re.findall(r"struct (\w+) \{([^}]*)\}", header)
    }


def cuda_folders() -> list[str]:
    """Where CUDA may lie: beside JAX's own install, or where XLA would look for it."""
    flag = re.findall(r"xla_gpu_cuda_data_dir=(\S+)", os.environ.get("XLA_FLAGS", ""))
    named = (os.environ.get(x) for x in ("CUDA_HOME", "CUDA_PATH"))
    return [x for x in (*flag, lib.cuda_path, *named, "/usr/local/cuda") if x]


def ptx_call(
    name: str,
    ptx: str,
    n_blocks: int,
    n_threads: int,
    types: Sequence[jax.ShapeDtypeStruct],
    aliases: dict[int, int],
) -> Callable:
    """XLA's own custom call for a kernel, which gets the operands and the results."""
    escaped = re.sub(r'["\\\n\t]', lambda found: f"\\{ord(found[0]):02X}", ptx)
    config = (
        f'{{name = "{name}", kernel_type = "ptx", kernel_data = "{escaped}", '
        f"grid_x = {n_blocks}, grid_y = 1, grid_z = 1, "
        f"block_x = {n_threads}, block_y = 1, block_z = 1, shared_mem_bytes = 0}}"
    )
    return jax.ffi.ffi_call(
        "__gpu$xla.gpu.ptx",
        types,
        input_output_aliases=aliases,
        custom_call_api_version=1,
        legacy_backend_config=config,
    )


def with_constants_as_inputs(closed: Any) -> tuple[Any, list]:
    """A jaxpr whose first inputs are the constants of `closed`, and those constants."""
    if not closed.consts:
        return closed.jaxpr, []
    return partial_eval.convert_constvars_jaxpr(closed.jaxpr), list(closed.consts)


def _through_xla(
    *args: PyTree,
    jaxpr: Any,
    sizes: tuple[int, ...],
    batched: tuple[tuple[bool, ...], ...],
    **_: object,
) -> list:
    def run(*inputs: PyTree) -> list:
        return run_jaxpr(jaxpr, [], inputs)

    mapped: Callable = run
    for size, flags in zip(sizes[::-1], batched[::-1], strict=True):
        axes = tuple(0 if flag else None for flag in flags)
        mapped = jax.vmap(mapped, axes, axis_size=size)
    return mapped(*args)


def _result_types(*_: object, jaxpr: Any, sizes: tuple[int, ...], **__: object) -> list:
    avals = [x.aval for x in jaxpr.outvars]
    for size in reversed(sizes):
        avals = [core.unmapped_aval(size, 0, x) for x in avals]
    return avals


def _differentiated(primals: Sequence, tangents: Sequence, **params: Any) -> tuple:
    moving = [k for k, x in enumerate(tangents) if type(x) is not ad.Zero]

    def run(*own: PyTree) -> list:
        changed = dict(zip(moving, own, strict=True))
        return _through_xla(
            *(changed.get(k, x) for k, x in enumerate(primals)), **params
        )

    return jax.jvp(run, [primals[k] for k in moving], [tangents[k] for k in moving])


EXPORTED = "the program is being exported"


def _why_not_here(context: Any) -> str | None:
    module = context.module_context
    if module.lowering_parameters.for_export:
        return EXPORTED
    if getattr(module.axis_context, "num_devices", 1) > 1:
        return "XLA is spreading the program over several devices"
    return None


def program_primitive(
    name: str, take_over: Callable[..., tuple[Callable, object] | None]
) -> Primitive:
    """A primitive that runs its param `jaxpr` on each member of nested batches.

    `sizes` has the sizes of the batches, if any, outermost first. For each batch,
    `batched` says which operands have its axis.

    For "cpu" and "cuda", `take_over(platform, obstacle, **params)` may give a function
    to compile instead, and an object that must live as long as that code does.
    Everywhere else, and for derivatives, XLA compiles the jaxpr.
    """
    primitive = Primitive(name)
    primitive.multiple_results = True
    through_xla = mlir.lower_fun(_through_xla)

    def lower(platform: str, context: Any, *operands: PyTree, **params: Any) -> PyTree:
        found = take_over(platform, _why_not_here(context), **params)
        if found is None:
            return through_xla(context, *operands, **params)
        if found[1] is not None:
            context.module_context.add_keepalive(found[1])
        return mlir.lower_fun(found[0])(context, *operands)

    def batch(args: Sequence, axes: Sequence, **params: Any) -> tuple:
        pairs = list(zip(args, axes, strict=True))
        size = next(x.shape[axis] for x, axis in pairs if axis is not None)
        args = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
        flags = tuple(axis is not None for axis in axes)
        own = {
            "sizes": (size, *params["sizes"]),
            "batched": (flags, *params["batched"]),
        }
        is_sharded = any(jax.typeof(x).sharding.mesh.explicit_axes for x in args)
        results = (_through_xla if is_sharded else primitive.bind)(
            *args, **params | own
        )
        return results, [0] * len(results)

    # Both compilers expand the high-level primitives in the jaxpr themselves.
    primitive.is_high = lambda *_, **__: False
    primitive.def_impl(_through_xla)
    primitive.def_abstract_eval(_result_types)
    ad.primitive_jvps[primitive] = _differentiated
    batching.primitive_batchers[primitive] = batch
    mlir.register_lowering(primitive, through_xla)
    for platform in ("cpu", "cuda"):
        mlir.register_lowering(primitive, functools.partial(lower, platform), platform)
    return primitive
