"""Running a GPU's kernels on this CPU, a thread at a time.

The library makes every choice that it would for a GPU, and writes the same LLVM text.
Only the last step differs: the text is compiled for the CPU, with the C library in the
place of libdevice, and a loop stands in for the launch.
"""

import contextlib
import re

import jax
import numpy as np
import pytest

from pdmpjax._compilers.native import call, handler, kernel, machine
from pdmpjax._compilers.native.function import Module
from pdmpjax._compilers.xla import backend, resources


def _for_cpu(name, text, n_operands, n_results, n_threads):
    text = re.sub(r"@__nv_", "@", text.replace("ptx_kernel ", ""))
    text = text.replace(f"@{name}(", f"@{name}(i32 %ctaid, i32 %tid, ")
    text = re.sub(r"declare i32 @llvm\.nvvm.*", "", text)
    text = re.sub(r"call i32 @llvm\.nvvm\S*\.(\w+)\.x\(\)", r"add i32 %\1, 0", text)
    arrays = [f"%operands{k}" for k in range(n_operands)]
    arrays += [f"%results{k}" for k in range(n_results)]
    listed = "".join(f", ptr addrspace(1) {x}.global" for x in arrays)
    body = [
        *(f"{x}.global = addrspacecast ptr {x} to ptr addrspace(1)" for x in arrays),
        "%number = trunc i64 %task to i32",
        f"%block = udiv i32 %number, {n_threads}",
        f"%thread = urem i32 %number, {n_threads}",
        f"call void @{name}(i32 %block, i32 %thread{listed})",
    ]
    module = Module(text, "\n".join(body), n_operands, n_results, {}, [], 0)
    return handler.task_text(module, machine.host())


@contextlib.contextmanager
def emulated_gpu(compiler="native"):
    """Gives a list that grows by the number of threads of each kernel compiled."""
    kernels = []

    def ptx_call(name, text, n_blocks, n_threads, types, aliases):
        def launch(*operands):
            own = _for_cpu(name, text, len(operands), len(types), n_threads)
            code = handler.load(own, n_blocks * n_threads, 0)
            foreign = jax.ffi.ffi_call(
                handler.TARGET, types, input_output_aliases=aliases
            )
            return foreign(*operands, np.frombuffer(code.operand, np.uint8))

        kernels.append(n_blocks * n_threads)
        return launch

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PDMPJAX_BACKEND", compiler)
        patch.setattr(jax, "default_backend", lambda: "gpu")
        patch.setattr(backend, "chosen_device", lambda: None)
        patch.setattr(resources, "memory", lambda: 2**33)
        patch.setattr(machine, "target_for", lambda platform: machine.GPU)
        patch.setattr(kernel, "as_ptx", lambda text: text)
        patch.setattr(kernel, "ptx_call", ptx_call)
        # No trace may pass between the two kinds of device.
        jax.clear_caches()
        call._obstacle_on_gpu.cache_clear()
        assert call._obstacle_on_gpu() is None
        kernels.clear()
        try:
            yield kernels
        finally:
            jax.clear_caches()
            call._obstacle_on_gpu.cache_clear()
