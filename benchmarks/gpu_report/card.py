"""An H100 that exists only as a description, which is all that XLA's compiler needs."""

import functools
import sys
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
from jax.experimental import topologies

BANDWIDTH = 3_352_320_000_000  # Bytes a second.
# Apart from the environment, because JAX would look for a GPU in every process that saw it.
COMPILER = Path(sys.prefix) / "cuda-compiler"
MISSING = "XLA's CUDA compiler is not installed. Run `make cuda-compiler`."

# Without `driver_version`, XLA silently leaves loops out of CUDA graphs.
_DESCRIPTION = f"""
gpu_device_info {{
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472 core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: {BANDWIDTH} l2_cache_size: 52428800 device_memory_size: 84929347584
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  cuda_compute_capability {{ major: 9 feature_extension: ACCELERATED_FEATURES }}
  driver_version: "13.0.0"
}}
platform_name: "CUDA" dnn_version_info {{ major: 9 minor: 12 }} runtime_version {{ major: 13 }}
device_description_str: "NVIDIA H100 80GB HBM3"
"""


def is_installed() -> bool:
    """Whether the compiler is there, in jaxlib's version."""
    found = metadata.distributions(name="jax-cuda13-plugin", path=[str(COMPILER)])
    return any(each.version == metadata.version("jaxlib") for each in found)


def load_compiler() -> None:
    """Call it before JAX first computes."""
    if not is_installed():
        raise SystemExit(MISSING)
    sys.path.append(str(COMPILER))
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_compilation_cache", False)


@functools.cache
def cards(count: int) -> list[Any]:
    options = {"target_config": _DESCRIPTION, "topology": f"1x1x{count}"}
    return topologies.get_topology_desc(platform="cuda", **options).devices
