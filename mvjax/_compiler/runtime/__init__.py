"""What JAX lacks at run time: a tuned `jit`, dispatch by platform, loops and errors.

The loops here have a length that is known only at run time, and can be differentiated once in
either mode.
"""

from mvjax._compiler.runtime.callback_loop import fori_with_callback
from mvjax._compiler.runtime.custom_primitives import define_primitive, lowering_of
from mvjax._compiler.runtime.dispatch import lazily, platform_dispatch
from mvjax._compiler.runtime.jit import (
    at_top_level,
    compiler_options,
    fast_compile_options,
    filter_jit,
    trace_state,
)
from mvjax._compiler.runtime.loops import (
    Checkpointed,
    CheckpointPolicy,
    FromStart,
    Replayed,
    any_in_batch,
    when_any,
    while_loop,
)
from mvjax._compiler.runtime.memory_maps import MEMORY_MAPS
from mvjax._compiler.runtime.platforms import (
    TARGET,
    Target,
    as_accelerator,
    device_of,
    host_device,
    interleave,
    is_cpu_target,
    no_fuse,
    on_cpu,
    tracing_for_gpu,
    tracing_for_native,
)
from mvjax._compiler.runtime.reductions import integer_cumsum, joint_sum
from mvjax._compiler.runtime.runtime_errors import error_if

__all__ = [
    "MEMORY_MAPS",
    "TARGET",
    "CheckpointPolicy",
    "Checkpointed",
    "FromStart",
    "Replayed",
    "Target",
    "any_in_batch",
    "as_accelerator",
    "at_top_level",
    "compiler_options",
    "define_primitive",
    "device_of",
    "error_if",
    "fast_compile_options",
    "filter_jit",
    "fori_with_callback",
    "host_device",
    "integer_cumsum",
    "interleave",
    "is_cpu_target",
    "joint_sum",
    "lazily",
    "lowering_of",
    "no_fuse",
    "on_cpu",
    "platform_dispatch",
    "trace_state",
    "tracing_for_gpu",
    "tracing_for_native",
    "when_any",
    "while_loop",
]
