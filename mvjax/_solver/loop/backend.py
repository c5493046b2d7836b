"""Which back end takes a run's steps: native code where that can, and otherwise XLA.

Both run the trace of the same step. What rules native code out shows either at once, in the run's
settings, or when that trace is compiled.
"""

import contextlib
import dataclasses
import functools
import os
from collections.abc import Hashable
from typing import Any, Literal, get_args

import jax

from mvjax._base.errors import UnsupportedError
from mvjax._base.settings import BACKEND, rewrites_enabled
from mvjax._compiler.native import why_unavailable
from mvjax._compiler.runtime import is_cpu_target
from mvjax._equation.measure import MeasureUse
from mvjax._solver.loop.layout import Layout

Wish = Literal["auto", "native", "xla"]

_NOT_SUMS = {"particles", "cdf", "quantile", "neighbours", "conditional"}


def use_backend(name: Wish) -> contextlib.AbstractContextManager[Any]:
    """Inside this, steps are taken by the back end that you name.

    The two draw the same noise, so their results differ by rounding alone. `sol.backend` says which
    one ran. The environment variable `MVJAX_BACKEND` sets the choice for a whole process.

    Args:
        name: "native" for one compiled loop on a CPU, which raises `UnsupportedError` for a run
            that it does not cover; "xla"; or "auto", the default, for the first of them that can.

    Returns:
        A context manager. It holds for the calls made inside it, in this thread.

    Examples:
        >>> with mv.use_backend("xla"):
        ...     run = mv.solve(model, law, n=500, t1=1, dt=2**-5, key=key)
        >>> print(run.backend, "because", run.backend_reason)
        xla because it was chosen
    """
    return BACKEND(_checked(name, "use_backend"))


def _checked(name: Any, source: str) -> Wish:
    if name not in get_args(Wish):
        raise ValueError(f"{source} names the back end {name!r}. Choose from {get_args(Wish)}.")
    return name


@dataclasses.dataclass(eq=False)
class Backend:
    """The back end of one kind of run. Equal runs share this object, and what is compiled for it.

    Attributes:
        obstacle: Why XLA takes the steps, or None while nothing has ruled native code out.
    """

    wish: Wish
    obstacle: str | None = None

    @classmethod
    def of(cls, kind: Hashable, layout: Layout, use: MeasureUse, device: jax.Device) -> "Backend":
        """The back end for the runs whose code has the key `kind`."""
        wish = BACKEND.value or _checked(os.environ.get("MVJAX_BACKEND") or "auto", "MVJAX_BACKEND")
        obstacle = "it was chosen" if wish == "xla" else _obstacle(layout, use, device)
        return _shared(wish, obstacle, kind, layout)

    def reject_step(self, error: Exception) -> None:
        """Leave the steps to XLA, as the native compiler has raised this `error` for them."""
        self.rule_out_native(f"its step {error}")

    def rule_out_native(self, obstacle: str) -> None:
        if self.wish == "native":
            raise UnsupportedError(
                f"The native back end cannot take this run, because {obstacle}. With "
                'mv.use_backend("auto"), XLA takes such runs.'
            ) from None
        self.obstacle = obstacle


@functools.lru_cache(512)
def _shared(wish: Wish, obstacle: str | None, kind: Hashable, layout: Layout) -> Backend:
    backend = Backend(wish)
    if obstacle:
        backend.rule_out_native(obstacle)
    return backend


def _obstacle(layout: Layout, use: MeasureUse, device: jax.Device) -> str | None:
    if not is_cpu_target(device):
        return "it is not on a CPU"
    if layout.mesh is not None or not jax.sharding.get_abstract_mesh().empty:
        return "it is spread over a mesh of devices"
    if not rewrites_enabled() or jax.config.values["jax_disable_jit"] or jax.debug_nans.value:
        return "disable_rewrites, disable_jit or debug_nans is on"
    if layout.numbers >= 2**29:
        return "its particles have 2^29 numbers or more"
    if "own_past" in use.calls or ("past" in use.calls and use.sums_over_pairs):
        return "the model needs each particle's past"  # Its slots would each be written out.
    return f"the model {reason}" if (reason := beyond_sums(use)) else why_unavailable()


def beyond_sums(use: MeasureUse) -> str | None:
    """What a model or an observer does with `mu` that native code cannot, if anything."""
    if calls := sorted(use.calls & _NOT_SUMS):
        return f"reads mu.{calls[0]}, which is no sum over the particles"
    if methods := sorted(method.__name__ for method in use.methods if method):
        return f"convolves by {methods[0]}"
    return "weighs mu anew for each particle" if use.weights_depend_on_x else None
