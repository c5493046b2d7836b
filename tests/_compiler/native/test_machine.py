"""Other processors, a missing llvmlite, and JAX's persistent cache."""

import os
import sys

import jax
import jax.numpy as jnp
import pytest
from support import KEY, python, small_run

import mvjax as mv
from mvjax._compiler.native import machine
from mvjax._compiler.native.machine import Processor, object_code, threads_module
from mvjax._compiler.native.program import Program

LINUX, ELF = "-unknown-linux-gnu", b"\x7fELF"
# Each with what its object file begins with, and has at byte 18 if it is for Linux.
PROCESSORS = {
    "SSE2": (Processor(f"x86_64{LINUX}", "x86-64", ""), ELF, 62),
    "AVX2": (Processor(f"x86_64{LINUX}", "haswell", "+avx2"), ELF, 62),
    "AVX-512": (Processor(f"x86_64{LINUX}", "skylake-avx512", "+avx512bw"), ELF, 62),
    "Graviton": (Processor(f"aarch64{LINUX}", "neoverse-v1", ""), ELF, 183),
    "Apple": (Processor("arm64-apple-darwin", "apple-m1", ""), b"\xcf\xfa\xed\xfe", None),
}
SOLVE = """
import jax, mvjax as mv
sol = mv.solve(mv.models.Example1(), mv.Normal(), n=3000, t1=1, dt=2**-5, key=jax.random.key(0))
print(sol.backend, sol.backend_reason, sol.final.var(), sep=";")
"""

SCATTERED = """
import ctypes, mmap, jax
from mvjax._compiler.native.machine import registered

def address(memory):
    return ctypes.addressof(ctypes.c_char.from_buffer(memory))

def load(k):
    code = "define ptr @handler(ptr %call) { ret ptr @table }"
    return registered(f"@table = private constant i64 {k}\\n{code}", True)

jax.ffi.register_ffi_target = lambda *args, **options: None
first = load(0)
far, held = mmap.mmap(-1, 2**32, mmap.MAP_PRIVATE | 0x4000), []  # MAP_NORESERVE
for size in (2**26, 2**21, 2**16, 2**12):
    while not held or address(held[-1]) > address(far) or len(held[-1]) > size:
        held.append(mmap.mmap(-1, size, mmap.MAP_PRIVATE))
ctypes.CDLL(None).munmap(ctypes.c_void_p(address(far) + 2**32 - 4096), ctypes.c_size_t(4096))
print(load(1) != first)
"""


@pytest.fixture(scope="module")
def programs():
    """Those of a run with jumps, tiles and saves, and of its gradient."""

    def spread(linear):
        options = {"n": 5001, "t1": 1, "dt": 2**-5, "save_at": [0.3, 1], "key": KEY}
        return jnp.var(mv.solve(mv.models.Example1(linear=linear), mv.Normal(), **options).xs)

    found, text = [], Program.text
    with pytest.MonkeyPatch.context() as patch, mv.use_backend("native"):
        patch.setattr(Program, "text", lambda self, on: found.append(self) or text(self, on))
        jax.jit(jax.grad(spread)).lower(4.0)
    return found


@pytest.mark.cpu_only
@pytest.mark.long
@pytest.mark.parametrize(("processor", "magic", "kind"), PROCESSORS.values(), ids=PROCESSORS)
def test_it_compiles_for_other_processors(programs, processor, magic, kind):
    assert len(programs) > 3
    for text in (threads_module(processor), *(program.text(processor) for program in programs)):
        code = object_code(text, processor)
        assert code.startswith(magic)
        assert kind in {None, code[18]}


@pytest.mark.cpu_only
@pytest.mark.long
def test_a_cached_program_runs_in_a_new_process_and_xla_serves_without_llvmlite(tmp_path):
    cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "MVJAX_BACKEND": "auto"}
    env = os.environ | cache | {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    first, kept = python(SOLVE, env=env), {*tmp_path.glob("*take_steps*")}
    assert first.startswith("native;None;")
    assert kept
    assert python(SOLVE, env=env) == first
    assert {*tmp_path.glob("*take_steps*")} == kept

    without = python(f"import sys; sys.modules['llvmlite'] = None\n{SOLVE}", env=env)
    assert without.startswith("xla;llvmlite cannot load")
    assert float(without.split(";")[-1]) == pytest.approx(float(first.split(";")[-1]), rel=1e-5)


@pytest.mark.cpu_only
@pytest.mark.unchecked
def test_xla_serves_before_the_memory_mappings_run_out(monkeypatch):
    monkeypatch.setattr(machine, "_MOST_LOADED", 0)
    with mv.use_backend("auto"):
        assert "cannot unload any" in small_run(mv.Model()).backend_reason


@pytest.mark.skipif(sys.platform != "linux", reason="It relies on where Linux puts a mapping.")
def test_code_loads_when_the_next_free_pages_are_gigabytes_apart():
    assert python(SCATTERED) == "True\n"
