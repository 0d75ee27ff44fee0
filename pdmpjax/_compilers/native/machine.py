"""From the text of a module to machine code, and from that to an address to call."""

import contextlib
import functools
import itertools
import os
import re
import threading
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Any, NamedTuple

_names = (f"pdmpjax{n}" for n in itertools.count())
_setting_options = threading.Lock()


class Target(NamedTuple):
    triple: str
    cpu: str
    features: str

    @property
    def is_gpu(self) -> bool:
        return self.triple.startswith("nvptx")

    @property
    def is_windows(self) -> bool:
        return "windows" in self.triple

    @property
    def register_bytes(self) -> int:
        features = self.features.split(",")
        return 64 if "+avx512f" in features else 32 if "+avx2" in features else 16

    @property
    def most_lanes(self) -> int:
        """Four registers of doubles: some keep the processor busy while others wait."""
        return 1 if self.is_gpu else self.register_bytes // 2

    @property
    def usual_lanes(self) -> int:
        """Two registers of doubles, for a long program or a loop along an array."""
        return max(self.most_lanes // 2, 1)

    @property
    def has_flag_registers(self) -> bool:
        return self.register_bytes == 64

    @property
    def is_x86(self) -> bool:
        return self.triple.startswith("x86")

    @property
    def attributes(self) -> str:
        """The LLVM attributes of every function. As in XLA, subnormals flush to
        zero."""
        if self.is_gpu:
            return 'nounwind "denormal-fp-math-f32"="preserve-sign"'
        # A large frame touches each page in turn, so that it cannot step over the guard
        # at the end of the stack. Windows does so anyway, through its `__chkstk`.
        probe = "" if self.is_windows else '"probe-stack"="inline-asm" '
        # The frame is aligned, or spilled registers would straddle cache lines.
        return (
            f'nounwind "denormal-fp-math"="preserve-sign" {probe}alignstack(64) '
            '"stackrealign" "no-builtins" '
            '"prefer-vector-width"="512" "min-legal-vector-width"="512"'
        )


# The driver compiles this PTX for the card at hand, which may be any from Volta on.
GPU = Target("nvptx64-nvidia-cuda", "sm_70", "+ptx70")


@functools.cache
def binding() -> ModuleType:
    import llvmlite.binding as llvm  # here, since it may fail, and takes time

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm


def target_for(platform: str) -> Target:
    return host() if platform == "cpu" else GPU


def host() -> Target:
    """The target for this machine, limited to AVX2 if XLA_FLAGS allows XLA no more."""
    return _host(os.environ.get("XLA_FLAGS", ""))


@functools.cache
def _host(xla_flags: str) -> Target:
    llvm = binding()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # not every system tells
        features = ""
    target = Target(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)
    is_held = re.search(r"max_isa=(AVX2?|SSE4_2)\b", xla_flags, re.I)
    if is_held and target.register_bytes > 32:
        return target._replace(
            features=re.sub(r"\+(avx512|avx10|amx)", r"-\1", features)
        )
    return target


@contextlib.contextmanager
def _in_written_order(target: Target) -> Iterator[None]:
    """Keep LLVM from reordering instructions for an x86, which does that itself.

    A vector of ours fills several registers. To save registers LLVM would finish with
    one before it starts on the next, and each instruction would wait for the one
    before. The option applies to the whole process, and LLVM exits on an option that
    it does not know.
    """
    llvm = binding()
    if not (target.is_x86 and 20 <= llvm.llvm_version_info[0] <= 22):
        yield
        return
    with _setting_options:
        llvm.set_option("pdmpjax", "-enable-misched=false")
        try:
            yield
        finally:
            llvm.set_option("pdmpjax", "-enable-misched=true")


def compile_module(text: str, target: Target) -> bytes:
    """An object file."""
    llvm = binding()
    # llvmlite's linker takes ELF on Windows too.
    triple = target.triple + "-elf" * target.is_windows
    # The linker for Windows may put code and constants over 2 GB apart in a long
    # session, so there every address has 64 bits.
    reloc, model = ("static", "large") if target.is_windows else ("pic", "small")
    machine = llvm.Target.from_triple(triple).create_target_machine(
        target.cpu, target.features, opt=2, reloc=reloc, codemodel=model
    )
    # A context of its own, whose types and constants are freed with it.
    with (
        machine,
        llvm.create_context() as context,
        _in_written_order(target),
        llvm.parse_assembly(text, context) as module,
    ):
        module.triple, module.data_layout = triple, str(machine.target_data)
        module.verify()
        return machine.emit_object(module)


@functools.cache
def _linker(is_windows: bool) -> Any:
    """JITLink keeps code beside its constants. For Windows, llvmlite has only LLVM's
    older linker, RuntimeDyld."""
    return binding().create_lljit_compiler(
        use_jit_link=not is_windows, suppress_errors=True
    )


def link(code: bytes, *symbols: str, imports: Mapping[str, int] = {}) -> Any:
    """A mapping from these symbols to addresses. The code is freed along with it."""
    builder = binding().JITLibraryBuilder().add_object_img(code).add_current_process()
    for symbol in symbols:
        builder.export_symbol(symbol)
    for symbol, address in imports.items():
        builder.import_symbol(symbol, address)
    return builder.link(_linker(host().is_windows), next(_names))
