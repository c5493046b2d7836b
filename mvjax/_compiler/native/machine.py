"""LLVM itself: compile a module for a processor, load it, and tell XLA where it is."""

import ctypes
import functools
import hashlib
import os
import re
import threading
from pathlib import Path
from typing import Any, NamedTuple

import jax

# Versions of XLA's C interface that differ only in the minor number have compatible layouts.
_INTERFACE = 0
_RELAX = {"x86_64": "@llvm.x86.sse2.pause()"}
_RELAX |= dict.fromkeys(["aarch64", "arm64"], "@llvm.aarch64.hint(i32 1)")
_LOCK = threading.RLock()
_LOADED: dict[str, Any] = {}  # XLA cannot forget a handler, so none is ever unloaded.
_MOST_LOADED = 10_000  # Each takes two of the 65,530 memory mappings that Linux allows.


class Processor(NamedTuple):
    """What to compile for, in LLVM's words."""

    triple: str
    name: str
    features: str

    @property
    def register_bytes(self) -> int:
        features = self.features.split(",")
        return 64 if "+avx512bw" in features else 32 if "+avx2" in features else 16


@functools.cache
def _llvm() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    return llvm


@functools.cache
def host() -> Processor:
    llvm = _llvm()
    features = llvm.get_host_cpu_features().flatten()
    return Processor(llvm.get_process_triple(), llvm.get_host_cpu_name(), features)


def why_unavailable() -> str | None:
    """Why this process cannot run new native code, or None if it can."""
    if len(_LOADED) >= _MOST_LOADED:
        return f"this process has loaded {_MOST_LOADED:,} native programs, and cannot unload any"
    return _why_never()


@functools.cache
def _why_never() -> str | None:
    if os.name != "posix":
        return "native code needs POSIX threads"
    try:
        if _interface_version()[0] != _INTERFACE:
            return "this version of XLA calls native code in a way that mvjax does not know"
        if host().triple.partition("-")[0] not in _RELAX:
            return f"mvjax does not compile for {host().triple}"
        _llvm().check_jit_execution()
        _engine()
    except (ImportError, OSError, RuntimeError) as error:
        return f"llvmlite cannot load ({error})"
    return None


def _interface_version() -> tuple[int, ...]:
    header = Path(jax.ffi.include_dir(), "xla", "ffi", "api", "c_api.h").read_text("utf-8")
    found = dict(re.findall(r"#define XLA_FFI_API_(MAJOR|MINOR) (\d+)", header))
    return int(found.get("MAJOR", -1)), int(found.get("MINOR", -1))


def threads_module(processor: Processor) -> str:
    major, minor = _interface_version()
    return f"""{Path(__file__).with_name("threads.ll").read_text("utf-8")}
@interface_version = private constant %Version {{ i64 24, ptr null, i32 {major}, i32 {minor} }}

define internal void @relax() alwaysinline {{
  call void {_RELAX[processor.triple.partition("-")[0]]}
  ret void
}}"""


def _target_machine(processor: Processor, is_brief: bool = False) -> Any:
    target = _llvm().Target.from_triple(processor.triple)
    options = {"opt": 0 if is_brief else 2, "reloc": "pic", "codemodel": "small"}
    return target.create_target_machine(processor.name, processor.features, **options)


def object_code(text: str, processor: Processor, is_brief: bool = False) -> bytes:
    """Compile a module. The graph has done an optimiser's work, so no optimiser runs.

    Code whose work `is_brief` is compiled in the least time.
    """
    llvm = _llvm()
    with _LOCK, llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        module.triple, machine = processor.triple, _target_machine(processor, is_brief)
        module.data_layout = str(machine.target_data)
        module.verify()
        if "alwaysinline" in text:
            passes = llvm.create_new_module_pass_manager()
            passes.add_always_inliner_pass()
            passes.run(module, llvm.create_pass_builder(machine, llvm.PipelineTuningOptions()))
        return machine.emit_object(module)


@functools.cache
def _engine() -> tuple[Any, Any]:
    """The linker, and the library of `threads.ll` in it."""
    llvm = _llvm()
    # The default linker can put code and its constants over 2 GB apart, and then aborts.
    linker = llvm.create_lljit_compiler(_target_machine(host()), use_jit_link=True)
    library = llvm.JITLibraryBuilder().add_object_img(object_code(threads_module(host()), host()))
    return linker, library.add_current_process().export_symbol("mvjax_run").link(linker, "threads")


def registered(text: str, is_brief: bool) -> str:
    """Compile a module for this machine, and return the name by which XLA calls it.

    The name is a digest and no address, so a program in JAX's persistent cache stays valid.
    """
    name = f"mvjax_{hashlib.sha256(text.encode()).hexdigest()[:32]}"
    with _LOCK:
        if name not in _LOADED:
            linker, threads = _engine()
            code = object_code(text, host(), is_brief)
            library = _llvm().JITLibraryBuilder().add_object_img(code)
            library.import_symbol("mvjax_run", threads["mvjax_run"]).add_current_process()
            _LOADED[name] = loaded = library.export_symbol("handler").link(linker, name)
            capsule = jax.ffi.pycapsule(ctypes.c_void_p(loaded["handler"]))
            jax.ffi.register_ffi_target(name, capsule, platform="cpu")
    return name
