"""A program as a kernel for an NVIDIA GPU, with a thread for each task.

LLVM writes PTX, with the functions that it needs from NVIDIA's libdevice. XLA has the
driver compile that for the card, and launches it on its own stream.
"""

import functools
import hashlib
import pathlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jaxtyping import Array

from pdmpjax._compilers.xla.custom_call import cuda_folders, ptx_call

from . import machine
from .code.ir import Unsupported
from .function import Module
from .machine import GPU

# The threads of a block. The GPU starts the next block when a whole one has ended, so
# in a larger block more threads wait for its longest path. A multiprocessor holds at
# most 16 to 32 blocks, so smaller ones would leave it half empty.
BLOCK = 64
# The most scratch memory of one thread. The driver reserves it for every thread that
# the card can hold, which at this size is 6.6 GB on an H100, and JAX leaves the driver
# only a quarter of the card's memory.
MOST_THREAD_BYTES = 24 * 2**10
# A kernel's parameters may take 4,096 bytes.
MOST_ARRAYS = 512
TOO_LARGE = "a path needs more memory than a thread of a GPU has"


def kernel_text(module: Module, n_tasks: int, name: str) -> str:
    """The kernel takes every operand and then every result."""
    arrays = [f"operands{k}" for k in range(module.n_operands)]
    arrays += [f"results{k}" for k in range(module.n_results)]
    listed = ", ".join(f"ptr addrspace(1) noalias %{x}.global" for x in arrays)
    return module.text(
        [
            *(
                f"declare i32 @llvm.nvvm.read.ptx.sreg.{x}.x()"
                for x in ("ctaid", "tid")
            ),
            f"define ptx_kernel void @{name}({listed}) {GPU.attributes} {{",
            f"%scratch = alloca [{module.scratch_bytes} x i8], align 16",
            "%block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()",
            "%thread = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()",
            f"%first = mul i32 %block, {BLOCK}",
            "%number = add i32 %first, %thread",
            "%task = zext i32 %number to i64",
            f"%has_task = icmp ult i64 %task, {n_tasks}",
            "br i1 %has_task, label %work, label %idle",
            "idle:",
            "ret void",
            "work:",
            *(
                f"%{x} = addrspacecast ptr addrspace(1) %{x}.global to ptr"
                for x in arrays
            ),
        ]
    )


@functools.cache
def _libdevice() -> bytes:
    for folder in cuda_folders():
        if (file := pathlib.Path(folder, "nvvm/libdevice/libdevice.10.bc")).is_file():
            return file.read_bytes()
    raise Unsupported("CUDA's libdevice was not found; set CUDA_ROOT to CUDA's folder")


@functools.lru_cache(16)
def as_ptx(text: str) -> str:
    llvm = machine.binding()
    target = llvm.Target.from_triple(GPU.triple).create_target_machine(
        GPU.cpu, GPU.features, opt=2
    )
    # Libdevice reads this flag, and then flushes subnormal float32 as our code does.
    text += '\n!llvm.module.flags = !{!0}\n!0 = !{i32 4, !"nvvm-reflect-ftz", i32 1}'
    with (
        target,
        llvm.create_context() as context,
        llvm.parse_assembly(text, context) as module,
    ):
        library = llvm.parse_bitcode(_libdevice(), context)
        for each in (module, library):
            each.triple, each.data_layout = GPU.triple, str(target.target_data)
        borrowed = [x.name for x in library.functions if not x.is_declaration]
        module.link_in(library)
        for name in filter({x.name for x in module.functions}.__contains__, borrowed):
            module.get_function(name).linkage = "internal"
        module.verify()
        builder = llvm.create_pass_builder(target, llvm.PipelineTuningOptions(2))
        with builder, llvm.create_new_module_pass_manager() as passes:
            passes.add_global_dead_code_eliminate_pass()
            passes.add_always_inliner_pass()
            passes.add_global_dead_code_eliminate_pass()
            passes.run(module, builder)
        return target.emit_assembly(module)


def launcher(module: Module, n_tasks: int) -> tuple[Callable, Any]:
    """A function of the operands and the results' types, and nothing to keep alive."""
    if module.scratch_bytes > MOST_THREAD_BYTES:
        raise Unsupported(TOO_LARGE)
    if module.n_operands + module.n_results > MOST_ARRAYS:
        raise Unsupported(f"a kernel takes at most {MOST_ARRAYS} arrays")
    if n_tasks >= 2**31:
        raise Unsupported("the batch is too large for one kernel")
    # Profilers tell kernels apart by their names.
    name = f"pdmpjax_{hashlib.sha256(module.body.encode()).hexdigest()[:16]}"
    ptx = as_ptx(kernel_text(module, n_tasks, name))

    def launch(operands: Sequence[Array], types: list[jax.ShapeDtypeStruct]) -> Any:
        sizes = -(-n_tasks // BLOCK), BLOCK
        return ptx_call(name, ptx, *sizes, types, module.aliases)(*operands)

    return launch, None
