import contextlib
import gc
import os
import tempfile

# Set before JAX starts. Four CPU devices let the sharding tests run in this process, and the
# cache lets workers and subprocesses share what they compile.
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "4")
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _CACHE = tempfile.TemporaryDirectory()
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _CACHE.name
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.3")

import jax
import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=20, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--as-accelerator", action="store_true", help="run what a GPU would run")


@pytest.fixture(autouse=True)
def form(request):
    from mvjax._compiler.runtime.platforms import as_accelerator, device_of, is_cpu_target

    wanted = request.config.getoption("--as-accelerator")
    with as_accelerator() if wanted else contextlib.nullcontext():
        if request.node.get_closest_marker("cpu_form") and not is_cpu_target(device_of(())):
            pytest.skip("It holds on a CPU alone.")
        yield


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
