"""What is known of a model before it runs. It is all read from one trace of its coefficients."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from mvjax._compiler.jaxpr import FlatJaxpr, is_sum_of_two
from mvjax._compiler.rewrites import without_effects
from mvjax._compiler.usercode import Signature, TraceKey, traced_afresh
from mvjax._equation.laws import CompoundPoisson
from mvjax._equation.measure import Approximation, MeasureLog, MeasureUse, lift
from mvjax._equation.model.boundary import has_walls, walls_of
from mvjax._equation.model.delays import Delays
from mvjax._equation.model.dynamics import Dynamics
from mvjax._equation.model.model import Model, StratonovichModel, defines
from mvjax._equation.model.particle_params import representative
from mvjax._equation.model.sample import recording_measure
from mvjax._equation.model.shapes import Frame
from mvjax._equation.model.signal_reads import SignalUse
from mvjax._equation.model.tracing import (
    as_written,
    model_trace_key,
    trace_model,
    trace_observer_with_model,
)
from mvjax._equation.model.walls import Reflect, Wall, kills


@dataclasses.dataclass(frozen=True)
class ModelInfo:
    """The structure of a model. It holds no parameter, so it is static under `jit`.

    The engine asks it in order to skip work, choose a scheme or an accuracy check, or refuse a
    model. "Depends on" means that the trace has a path from one value to the other.
    """

    name: str
    walls: frozenset[type[Wall]]
    bounces: bool  # Whether a wall reverses a velocity.
    has_survivor: bool  # Whether a wall replaces a particle by a copy of another.
    has_weights: bool  # Whether there is a Feynman–Kac rate.
    is_stratonovich: bool
    has_integers: bool  # Whether some leaf of the state holds whole numbers.

    has_diffusion: bool
    has_common_noise: bool
    has_diffusion_matrix: bool  # Whether one Brownian motion in dB may move several coordinates.
    brownian_shape: tuple[int, ...]  # Of one particle's dB.
    common_shape: tuple[int, ...]  # Of dB0.

    has_common_jumps: bool
    has_infinite_activity: bool
    has_stable_increments: bool

    depends_on_time: bool
    drift_mixes_x_and_law: bool  # Whether b2 is more than a term in x plus a term in the law.
    diffusion_depends_on_x: bool
    noise_depends_on_law: bool  # Whether g, γ or a jump rate does.
    common_noise_depends_on_law: bool
    jumps_depend_on_x: bool  # Whether γ or a jump rate may.
    stable_jumps_depend_on_state: bool  # On x or on the law.
    has_varying_index: bool  # Whether an array is read at an index that only a run can check.

    measure: MeasureUse
    signals: SignalUse
    delays: Delays | None

    # A run's functionals count as a part of its model, here and in the fields above.
    has_functionals: bool = False
    has_extremes: bool = False

    @classmethod
    def of(cls, model: Model, shape: tuple[int, ...]) -> "ModelInfo":
        """Describe a model outside a run, for particles of this shape."""
        frame = Frame(shape, jnp.result_type(float))
        trace_key = model_trace_key(model, frame)
        return _describe(model, trace_key, frame, has_walls(model, quietly=True), particles=2)

    @classmethod
    def for_run(cls, model: Model, trace_key: TraceKey, frame: Frame, walled: bool) -> "ModelInfo":
        """Describe a model whose parameters are traced, as they are in a run. It is cached."""
        return _cached_info(Signature.of(model), trace_key, frame, walled)

    def has_wall(self, *kinds: type[Wall]) -> bool:
        return any(issubclass(wall, kinds) for wall in self.walls)

    @property
    def has_first_order_part(self) -> bool:
        """Whether the engine treats some part to first order in the step, whatever the scheme."""
        keeps_particles = self.delays and self.delays.keeps_particles
        lags = self.has_selection and (self.measure.calls or self.has_survivor)
        return self.has_extremes or bool(keeps_particles or lags)

    @property
    def has_selection(self) -> bool:
        return self.has_weights or self.has_survivor

    @property
    def has_shared_noise(self) -> bool:
        """Whether some noise, Brownian or not, moves all particles of a system."""
        return self.has_common_noise or self.has_common_jumps


@functools.lru_cache(512)
def _cached_info(model: Signature, trace_key: TraceKey, frame: Frame, walled: bool) -> ModelInfo:
    return model.trace(lambda traced: _describe(traced, trace_key, frame, walled, frame.n))


def _describe(
    model: Model, trace_key: TraceKey, frame: Frame, walled: bool, particles: int
) -> ModelInfo:
    dynamics, log = Dynamics(model, frame), MeasureLog(queries=particles)

    def coefficients(t: Array, xs: Array, cloud: Array) -> PyTree:
        mu = recording_measure(cloud, model, log)
        terms = dynamics.all_coefficients, dynamics.feynman_kac_rate
        return lift(lambda mu, x: [term(t, x, mu) for term in terms], mu, xs.T)

    points = jax.ShapeDtypeStruct((particles, *frame.shape), frame.dtype)
    jaxpr = FlatJaxpr.of(coefficients, jax.ShapeDtypeStruct((), frame.dtype), points, points)
    on_t, on_x, on_law = (jaxpr.downstream([argument]) for argument in jaxpr.arguments)
    ((_, b2), g0, (g, jumps)), _ = jaxpr.structure.unflatten(jaxpr.results)
    sources, sizes = dynamics.jumps.sources, [size for size, _ in jumps]
    stable = [size for size, s in zip(sizes, sources, strict=True) if s.whole_increments]

    walls = walls_of(representative(model)) if walled else ()

    def noise_shape(diffusion: int) -> tuple[int, ...]:
        shape = jaxpr.types[diffusion].shape[:-1]
        return shape[1:] if len(shape) == 2 else shape

    return ModelInfo(
        name=type(model).__name__,
        walls=frozenset(map(type, walls)),
        bounces=any(isinstance(wall, Reflect) and bool(wall.velocity) for wall in walls),
        has_survivor=any(map(kills, walls)),
        has_weights=defines(model, "feynman_kac_rate"),
        is_stratonovich=isinstance(model, StratonovichModel),
        has_integers=dynamics.integers is not None,
        has_diffusion=dynamics.has_diffusion,
        has_common_noise=dynamics.has_common_noise,
        has_diffusion_matrix=len(jaxpr.types[g].shape) == 3,
        brownian_shape=noise_shape(g),
        common_shape=noise_shape(g0),
        has_common_jumps=any(s.common for s in sources),
        has_infinite_activity=not all(isinstance(s.measure, CompoundPoisson) for s in sources),
        has_stable_increments=bool(stable),
        depends_on_time=not on_t.isdisjoint(jaxpr.results),
        drift_mixes_x_and_law=not is_sum_of_two(jaxpr, b2, on_x, on_law),
        diffusion_depends_on_x=g in on_x,
        noise_depends_on_law=not on_law.isdisjoint(jax.tree.leaves((g, jumps))),
        common_noise_depends_on_law=g0 in on_law,
        jumps_depend_on_x=any(s.state_dependent for s in sources) or not on_x.isdisjoint(sizes),
        stable_jumps_depend_on_state=not (on_x | on_law).isdisjoint(stable),
        has_varying_index=trace_key.has_varying_index,
        measure=log.summary(),
        delays=Delays.of(model, trace_key, frame) if log.calls & {"past", "own_past"} else None,
        signals=SignalUse.of(lambda seed: trace_model(model, seed, frame)),
    )


def observer_use(
    observe: Callable[..., PyTree], model: Model, trace_key: TraceKey, frame: Frame
) -> tuple[MeasureUse, SignalUse]:
    """How `observe`, whose trace key is given, uses `mu` and signals in a run of this model."""
    return _cached_use(Signature.of((observe, model)), trace_key, frame)


@functools.lru_cache(512)
def _cached_use(both: Signature, trace_key: TraceKey, frame: Frame) -> tuple[MeasureUse, SignalUse]:
    log, signals = MeasureLog(), [SignalUse()]

    def call(traced: tuple[Callable[..., PyTree], Model]) -> None:
        cloud = jnp.zeros((frame.n, *frame.shape), frame.dtype)
        with traced_afresh():
            traced[0](jnp.zeros((), frame.dtype), recording_measure(cloud, traced[1], log))
            signals[0] = SignalUse.of(lambda seed: trace_observer_with_model(traced, seed, frame))

    with contextlib.suppress(Exception):  # The run itself will say what is wrong, if anything is.
        both.trace(call)
    return log.summary(), signals[0]


@without_effects
def convolution_methods(
    model: Model, frame: Frame
) -> list[tuple[Approximation | None, range | None]]:
    """Each `method` that the model passes to `convolve`, and the coordinates if not all."""
    log, cloud = MeasureLog(), jnp.zeros((frame.n, *frame.shape), frame.dtype)
    mu = recording_measure(cloud, model, log)
    as_written(representative(model), jnp.zeros((), frame.dtype), cloud[0], mu, 0)
    return [(call.method, call.ensemble.context.coordinates) for call in log.convolutions]
