"""`jit` for functions of models, tuned for the CPU where that is possible."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.tree_util import PyTreeDef

from mvjax._base.trees import is_parameter
from mvjax._compiler.runtime.memory_maps import MEMORY_MAPS
from mvjax._compiler.runtime.platforms import device_of, is_cpu_target, tracing_for_gpu

F = TypeVar("F", bound=Callable[..., Any])

_STRUCTURES_KEPT = 512

# A step is a chain of small kernels. Looking for ones to run side by side only costs time.
_TUNED = (
    ("xla_cpu_prefer_vector_width", 512),
    ("xla_cpu_enable_concurrency_optimized_scheduler", False),
)
_SERIAL = (("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),)
# XLA's older CPU emitters compile tiny kernels twice as fast.
_QUICK = ("xla_cpu_use_fusion_emitters", False), ("xla_backend_optimization_level", 1)


def compiler_options() -> dict[str, Any]:
    """The XLA options that mvjax compiles with. Only a CPU's compiler heeds them.

    XLA takes options only on the outermost `jit`. So if you wrap `solve` in your own, write
    `jax.jit(f, compiler_options=mv.compiler_options())` to keep the full speed.

    Returns:
        A dict for `jax.jit`. It has only the options that this version of XLA accepts.

    Examples:
        >>> double = jax.jit(lambda x: 2 * x, compiler_options=mv.compiler_options())
        >>> print(double(1.5))
        3.0
    """
    return dict(_accepted(*_TUNED))


def trace_state() -> Any:
    """Equal for two callers if a tracer that one of them makes is valid in the other."""
    return get_opaque_trace_state()


def at_top_level() -> bool:
    """Whether no jit, vmap or grad encloses the caller."""
    current = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(current == get_opaque_trace_state())


def fast_compile_options() -> dict[str, Any]:
    """XLA options for a function that runs so briefly that its time to compile matters most."""
    if not at_top_level():
        return {}
    return compiler_options() | _accepted(*_QUICK) | _accepted(*_SERIAL)


@functools.cache
def _accepted(*options: tuple[str, Any]) -> dict[str, Any]:
    """Those of the options with which XLA compiles. It drops some with each release."""
    try:
        with jax.core.eval_context():
            jax.jit(lambda: (), compiler_options=dict(options)).lower().compile()
    except Exception:  # Its kind depends on the option and the version.
        return dict(each for each in options if len(options) > 1 and _accepted(each))
    return dict(options)


def filter_jit(f: F, *, fast_compile: bool = False, donate: int | None = None) -> F:
    """Like `eqx.filter_jit`, but Python floats are traced and products keep full precision.

    With `fast_compile` it uses `fast_compile_options`. `donate` is the position of an argument
    whose arrays the results may overwrite. That is done only at the top level on a GPU: a CPU would
    run such a call on another thread, which costs some 30 µs.
    """

    # The structure is looked up here and not passed as a static argument. jaxlib's own cache
    # compares those in Python, and can crash if another thread enters it meanwhile.
    @functools.lru_cache(_STRUCTURES_KEPT)
    def flattened(structure: PyTreeDef, fixed: tuple[Any, ...]) -> Callable[..., Any]:
        def flat(before: list[Any], donated: list[Any], after: list[Any]) -> Any:
            MEMORY_MAPS.have_grown, traced = True, before + donated + after
            leaves = (b if a is None else a for a, b in zip(traced, fixed, strict=True))
            # A GPU would otherwise multiply float32 matrices in TF32, with 10 bits.
            with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
                return f(*structure.unflatten(leaves))

        flat.__name__ = f.__name__
        return flat

    @functools.lru_cache(_STRUCTURES_KEPT)
    def jitted(flat: Callable[..., Any], outermost: bool, fast_compile: bool) -> Any:
        options = compiler_options() if outermost else {}
        options = fast_compile_options() if fast_compile else options
        return jax.jit(flat, compiler_options=options, donate_argnums=(1,) if outermost else ())

    @functools.wraps(f)
    def call(*args: Any) -> Any:
        if MEMORY_MAPS.have_grown and at_top_level():
            MEMORY_MAPS.clear_if_near_limit()
        leaves, structure = jax.tree.flatten(args)
        # JAX remembers a NumPy array by its identity, and would miss a change in place.
        leaves = [leaf.view() if type(leaf) is np.ndarray else leaf for leaf in leaves]
        traced = [leaf if is_parameter(leaf) else None for leaf in leaves]
        fixed = tuple(leaf if a is None else None for a, leaf in zip(traced, leaves, strict=True))
        keeps = donate is None or is_cpu_target(device_of(args[donate]))
        first, last = _span(structure, None if keeps else donate)
        # Out here, a GPU target means that a CPU is checking a GPU's program, which is long to
        # compile.
        is_fast = fast_compile or tracing_for_gpu()
        function = jitted(flattened(structure, fixed), at_top_level(), is_fast)
        return function(traced[:first], traced[first:last], traced[last:])

    return cast(F, call)


def _span(structure: PyTreeDef, argument: int | None) -> tuple[int, int]:
    """Where an argument's leaves begin and end among all."""
    if argument is None:
        return 0, 0
    counts = [child.num_leaves for child in structure.children()[: argument + 1]]
    return sum(counts[:-1]), sum(counts)
