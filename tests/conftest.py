import contextlib
import gc
import os
import subprocess
import sys
import tempfile

# Set before JAX starts. Four CPU devices let the sharding tests run in this process, and the
# cache lets workers and subprocesses share what they compile.
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "4")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _CACHE = tempfile.TemporaryDirectory()
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _CACHE.name
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")

import jax
import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

# These nearly halve the time to compile, which is most of the tests' time.
FAST_COMPILE_FLAGS = [
    "--xla_backend_optimization_level=1",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_cpu_use_fusion_emitters=false",
]


def pytest_addoption(parser):
    parser.addoption("--as-accelerator", action="store_true", help="run what a GPU would run")
    parser.addoption("--fast-compile", action="store_true", help="skip most of XLA's optimiser")


@pytest.fixture(autouse=True)
def target(request):
    from mvjax._compiler.runtime.platforms import as_accelerator, device_of, is_cpu_target

    wanted = request.config.getoption("--as-accelerator")
    with as_accelerator() if wanted else contextlib.nullcontext():
        if request.node.get_closest_marker("cpu_only") and not is_cpu_target(device_of(())):
            pytest.skip("It holds on a CPU alone.")
        yield


@pytest.fixture(autouse=True)
def accuracy_checks(request, monkeypatch):
    """Spare an `unchecked` test the compilation of the monitors.

    Only direct calls skip them, since a trace without them would be cached for other tests.
    """
    from mvjax._solver.loop.accuracy import ErrorEstimator
    from mvjax._solver.monitors.estimating import no_errors

    def estimates(self, end, checked=ErrorEstimator.estimates):
        return no_errors(end.x.dtype) if self.direct else checked(self, end)

    if request.node.get_closest_marker("unchecked"):
        monkeypatch.setattr(ErrorEstimator, "estimates", estimates)


def pytest_report_header():
    return f"jax {jax.__version__} on {jax.default_backend()}: {jax.devices()[0].device_kind}"


def pytest_collection_finish():
    # JAX keeps what it traces, and Python's collector would search all of it again and again.
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


def pytest_configure(config):
    # A sound run raises no alarm, so a test that expects one must say so.
    config.addinivalue_line("filterwarnings", "error::mvjax.AccuracyWarning")
    if config.getoption("--fast-compile") and not hasattr(config, "workerinput"):
        add_xla_flags(FAST_COMPILE_FLAGS)


def add_xla_flags(flags):
    """XLA aborts on a flag that it does not know, so they are tried in another process first."""
    changed = {"XLA_FLAGS": " ".join([os.environ.get("XLA_FLAGS", ""), *flags]).strip()}
    trial = [sys.executable, "-c", "import jax; jax.numpy.ones(2).block_until_ready()"]
    if not subprocess.run(
        trial, env=os.environ | changed, capture_output=True, check=False
    ).returncode:
        os.environ.update(changed)
