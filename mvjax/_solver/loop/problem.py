"""Everything that a step needs, apart from the state. `Problem.of` is how any run is set up."""

import dataclasses
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mvjax._base.autodiff import without_derivative
from mvjax._base.checks import is_traced
from mvjax._compiler.native import natively
from mvjax._compiler.rewrites import without_effects
from mvjax._compiler.runtime import device_of, is_cpu_target, tracing_for_gpu
from mvjax._compiler.usercode import Signature, TraceKey, has_user_code, trace_key_of
from mvjax._equation.laws import Source
from mvjax._equation.measure import NOTHING, Carried, ancestors_in
from mvjax._equation.model import (
    Dynamics,
    Functionals,
    Model,
    ModelInfo,
    has_walls,
    jump_sources,
    model_trace_key,
)
from mvjax._solver.loop.assigning import assign_params, local_params
from mvjax._solver.loop.backend import Backend
from mvjax._solver.loop.layout import Layout
from mvjax._solver.noise import (
    Counter,
    Instant,
    NoisePath,
    Purpose,
    Rounding,
    Sobol,
    Stream,
    has_dense_jumps,
    rounded_up_rate,
)
from mvjax._solver.step import (
    FunctionalTracker,
    Guide,
    GuideTracker,
    PastOptions,
    PastTracker,
    RawStep,
    Scheme,
    SelectionTracker,
    SplittingTracker,
    State,
    TamedCoefficients,
    Tracker,
    apply_scheme,
    freezes_jumps,
    guide_of,
    trackers_for,
)

T = TypeVar("T")

_UNDECIDED = Backend("auto")
_STATIC = {"static": True}
_STEP_START = Instant()


class Clock(NamedTuple):
    """A time grid, and the noise that lives on it. A step of `dt` has `substeps` of `noise_dt`."""

    stream: Stream
    dt: ArrayLike
    noise_dt: ArrayLike
    substeps: Any  # The int 1, for which a step needs no loop over them, or an int32.
    epoch: ArrayLike | None = None  # The time at which substep 0 begins, if it is not 0.
    rounding: Rounding | None = None  # A run's signals need it. A pilot's clock has none.
    sobol: Sobol | None = None  # To spread the noise evenly over each system's particles.


class Tile(NamedTuple):
    """The replica that a part of a system belongs to, and where its sampled particles lie."""

    replica: ArrayLike
    sampled: Array | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """A model, a scheme and a clock. Their numbers are traced, and the static fields key the jit.

    Attributes:
        tile: Set if this is the problem of one part of one replica, such as a native tile.
        trace_key: Changes with the model's code, so that nothing compiled from it goes stale.
        scheme_trace_key: The same for a user's scheme.
        couple_bridges: Whether a long step meets a wall exactly when its substeps would.
        dense_jumps: Whether to compile for many jumps a step. It changes only the speed.
        jumps_per_step: The most that a GPU should expect for a particle, or None if `jit` hides the
            rate. It changes only the speed.
    """

    model: Model
    scheme: Scheme
    clock: Clock
    trackers: tuple[Tracker, ...]
    layout: Layout = dataclasses.field(metadata=_STATIC)
    info: ModelInfo = dataclasses.field(metadata=_STATIC)
    trace_key: TraceKey = dataclasses.field(metadata=_STATIC)
    backend: Backend = dataclasses.field(metadata=_STATIC)
    scheme_trace_key: TraceKey = dataclasses.field(metadata=_STATIC, default=TraceKey())
    couple_bridges: bool = dataclasses.field(metadata=_STATIC, default=False)
    dense_jumps: bool = dataclasses.field(metadata=_STATIC, default=False)
    jumps_per_step: float | None = dataclasses.field(metadata=_STATIC, default=None)
    tile: Tile | None = None

    @classmethod
    def of(
        cls,
        model: Model,
        scheme: Scheme,
        clock: Clock,
        layout: Layout,
        *,
        direct: bool = True,
        previous: Carried = NOTHING,
        seeds: Array | None = None,
        device: jax.Device | None = None,
        functionals: Functionals | None = None,
        past: PastOptions | None = None,
        guide: Guide | None = None,
    ) -> "Problem":
        """Draw the per-particle parameters, trace the user's code, and choose the trackers.

        Args:
            model: The equation, as the user gave it.
            scheme: The time-stepping method.
            clock: The time grid and the noise.
            layout: The particles' shape, and their devices.
            direct: Whether the run is under no `jit`, `vmap` or `grad`.
            previous: What an earlier run has carried, if this one continues it.
            seeds: The `replica_seeds` of that run.
            device: Where it runs. The default is where the model is.
            functionals: Those of the paths to follow.
            past: For a model with delays. The default has no history, and the clock's step.
            guide: For a run that steers tagged particles to a rare event.
        """
        model, frame = assign_params(model, clock.stream, layout, seeds), layout.frame
        walled, trace_key = has_walls(model), model_trace_key(model, frame)
        info = ModelInfo.for_run(model, trace_key, frame, walled)
        info = functionals.joined_to(info) if functionals else info
        trackers = trackers_for(model, info, frame, previous, direct=direct)
        if info.delays:
            past = past or PastOptions(float(np.asarray(clock.dt)), {})
            trackers += (PastTracker.of(model, info.delays, past, previous),)
        trackers += (FunctionalTracker(functionals),) if functionals else ()
        trackers += (SelectionTracker(),) if info.has_selection else ()
        trackers = (GuideTracker(guide), *trackers, SplittingTracker()) if guide else trackers
        problem = cls(model, scheme, clock, trackers, layout, info, trace_key, _UNDECIDED)
        scheme_key = TraceKey()
        if has_user_code(type(scheme)):
            scheme_key = trace_key_of(problem._on_one_device(), _trace_step)
        kind = Signature.of((model, scheme, trackers)), trace_key, scheme_key
        backend = Backend.of(kind, layout, info.measure, device or device_of(model))
        return dataclasses.replace(problem, scheme_trace_key=scheme_key, backend=backend)

    def tracking_derivatives(self) -> "Problem":
        """The problem with the trackers that it needs now that its model may be differentiated."""
        needed = trackers_for(self.model, self.info, self.layout.frame, NOTHING, direct=False)
        more = tuple(each for each in needed if each.only_for_derivatives)
        return dataclasses.replace(self, trackers=more + self.trackers)

    def tuned_for(self, jumps: ArrayLike, device: jax.Device) -> "Problem":
        """The problem, tuned for so many `jumps` for a particle and substep."""
        is_known = not (is_traced(jumps) or is_cpu_target(device))
        most = rounded_up_rate(float(np.asarray(jumps))) if is_known else None
        if not ((dense := has_dense_jumps(jumps, self.layout.n)) or most):
            return self
        return dataclasses.replace(self, dense_jumps=dense, jumps_per_step=most)

    @property
    def may_be_tiled(self) -> bool:
        """Whether native code may take over from here."""
        return self.backend.obstacle is None and self.tile is None and not tracing_for_gpu()

    def map(self, f: Callable[..., Any], state: State | None, *, keeps_state: bool) -> Any:
        """`Layout.map`. In a tile it is just a call."""
        if self.tile:
            return f(self.tile.replica, state)
        return self.layout.map(f, state, keeps_state=keeps_state)

    def briefly(self, f: Callable[[], T]) -> T:
        """`f()`, for work that takes less time than compiling it. So it is native if it can be."""
        return natively(f) if self.may_be_tiled else f()

    def aside(self, f: Callable[[], T]) -> T:
        """`f()`, for steps that are no part of the run. They have no effects and no derivative."""
        work = without_effects(f)
        return without_derivative(
            partial(natively, work, is_brief=False) if self.may_be_tiled else work
        )

    @property
    def may_take_jumps_in_turn(self) -> bool:
        return self.scheme.takes_jumps_in_turn or self.info.has_integers

    def freezes_jumps(self) -> bool:
        """Whether the scheme takes all of a step's jumps from one point. It costs a trace."""
        return _freezes_jumps(Signature.of(self._on_one_device()))

    def _on_one_device(self) -> "Problem":
        layout = self.layout
        return dataclasses.replace(self, layout=Layout(layout.n, layout.shape, layout.dtype))

    def with_clock(self, clock: Clock) -> "Problem":
        return dataclasses.replace(self, clock=clock)

    def with_exact_clock(self, clock: Clock) -> "Problem":
        """`with_clock` for one of NumPy's float64, whose further digits the signals get."""
        if not self.info.signals:
            return self.with_clock(clock)
        epoch = 0.0 if clock.epoch is None else clock.epoch
        rounding = Rounding.of(clock.noise_dt, epoch, self.layout.dtype)
        return self.with_clock(clock._replace(rounding=rounding))

    def sources(self) -> tuple[Source, ...]:
        return jump_sources(self.model, self.clock.noise_dt, self.layout.frame)

    def coefficients(self) -> TamedCoefficients:
        layout, clock = self.layout, self.clock
        dynamics = Dynamics(self.model, layout.frame, clock.noise_dt, bool(self.info.walls))
        dt = jnp.asarray(clock.dt, layout.dtype)
        return TamedCoefficients(self.scheme, dynamics, self.info, dt)

    def noise(self, replica: ArrayLike, origin: Counter) -> NoisePath:
        """One replica's noise, from the substep `origin` on."""
        return NoisePath(
            self.clock.stream.split(Purpose.REPLICA, replica),
            self.layout.shard,
            origin,
            jnp.asarray(self.clock.noise_dt, self.layout.dtype),
            self.clock.epoch,
            dense_jumps=self.dense_jumps,
            couple_bridges=self.couple_bridges,
            rounding=self.clock.rounding,
            sobol=self.clock.sobol,
        )

    def step_maker(
        self, replica: ArrayLike
    ) -> Callable[[NoisePath, Instant, Instant, Carried], RawStep]:
        """`make(noise, start, stop, carried)`, with what all steps share worked out once."""
        tamed, params = self.coefficients(), local_params(self.model, replica, self.layout.shard)
        shared = tamed.scheme, tamed.dynamics, tamed.info, tamed.dt
        is_real, guide = self.layout.is_real(replica), guide_of(self.trackers)

        def make(noise: NoisePath, start: Instant, stop: Instant, carried: Carried) -> RawStep:
            own, ancestors = params, ancestors_in(carried)
            if ancestors is not None:
                own = local_params(self.model, replica, self.layout.shard, ancestors)
            return RawStep(*shared, noise, start, stop, carried, own, is_real, guide)

        return make

    def empty_step(
        self, replica: ArrayLike, t: ArrayLike, carried: Carried, at: Instant = _STEP_START
    ) -> RawStep:
        """A step of no length at the time `t`, which lies `at` this instant of a whole one."""
        noise = self.noise(replica, Counter.of(0))
        epoch = t if at.fraction is None else t - at.in_substeps(noise.dtype) * noise.noise_dt
        return self.step_maker(replica)(dataclasses.replace(noise, epoch=epoch), at, at, carried)


def _trace_step(problem: Problem, seed: ArrayLike, call: Callable[..., Any] = apply_scheme) -> Any:
    step = problem.step_maker(0)(problem.noise(0, Counter.of(0)), Instant(), Instant(1), NOTHING)
    step = dataclasses.replace(step, guide=None)  # Steering needs what the particles carry.
    return call(problem.scheme, step, problem.layout.state_of(seed).cloud)


@lru_cache(512)
def _freezes_jumps(problem: Signature) -> bool:
    return problem.trace(partial(_trace_step, seed=0, call=freezes_jumps))
