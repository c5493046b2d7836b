"""Keep what a command compiles, for its next run."""

import functools
import os
import platform
import tempfile
from collections.abc import Callable
from typing import Any

import platformdirs

_MOST_BYTES = 2**28  # Beyond this, JAX removes what was used least recently.


def with_cache(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def cached(*args: Any, **kwargs: Any) -> None:
        _turn_on()
        command(*args, **kwargs)

    return cached


def _turn_on() -> None:
    """Turn on JAX's persistent cache, unless the user has set it up or turned it off."""
    # On some CPUs, XLA logs a false alarm for each program that it loads (openxla/xla#44565).
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    import jax

    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return
    # Machines may share a home folder, and code for one CPU can crash another.
    folder = platformdirs.user_cache_path("mvjax") / (platform.node() or "here")
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return  # Without a cache, the command only takes longer.
    jax.config.update("jax_compilation_cache_dir", str(folder))
    defaults = {
        "jax_persistent_cache_min_compile_time_secs": 0.0,
        "jax_compilation_cache_max_size": _MOST_BYTES,
    }
    for name, value in defaults.items():
        if name.upper() not in os.environ:
            jax.config.update(name, value)
