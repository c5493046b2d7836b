"""The protocol that each accuracy check follows."""

import abc
from collections.abc import Callable, Collection
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from jax import Array
from jaxtyping import PyTree

from mvjax._base.messages import percentage
from mvjax._equation.measure import Measure, MeasureUse
from mvjax._equation.model import Frame, ModelInfo
from mvjax._solver.monitors.comparison import Comparison
from mvjax._solver.monitors.probe import Probe, SampleStats
from mvjax._solver.monitors.propagation import ErrorEstimate, History
from mvjax._solver.step import TamedCoefficients

USE_FLOAT64 = (
    'Use float64: call jax.config.update("jax_enable_x64", True) first and pass no float32 x0, or '
    "give a command --float64."
)


class RunInfo(NamedTuple):
    """What is known of a run on the host."""

    model: ModelInfo
    observer: MeasureUse
    frame: Frame
    x0: PyTree  # A law, or particles.
    t0: float
    t1: float
    dt: float
    save_times: np.ndarray  # In float64. Evenly spaced ones stand in for traced ones.
    is_direct: bool  # Whether it is under no jit, vmap or grad.
    observes_time: Callable[[], bool]  # Whether `observe` depends on t. It costs a trace.
    # Whether the scheme takes all of a step's jumps from one point. It may cost one too.
    freezes_jumps: Callable[[], bool]
    allows_pilot: bool  # Whether a pilot can follow the run, and anyone wants to know its error.


class CloudProbe(NamedTuple):
    """All particles of one system at the time `t`, for an error that a sample would not show."""

    tamed: TamedCoefficients
    t: Array
    mu: Measure
    observe: Callable[[Array, Measure], PyTree] | None


class Pilot(Protocol):
    """A small copy of the system at t0. `loop/pilot.py` has the details."""

    @property
    def particles(self) -> int: ...

    @property
    def columns(self) -> int: ...

    def compare(self, h: Array, stops: Array, trial: Array) -> Comparison: ...


class PilotProbe(NamedTuple):
    """A pilot, and the facts of the run that it stands for."""

    pilot: Pilot
    cost_ratio: float  # How many of the pilot's steps cost as much as one of the run's.
    length: Any  # t1 - t0.
    steps: Any
    most_steps: Any  # The most long steps that the pilot can take.
    saved: Array  # As in `Timeline`.
    order: Any  # The scheme's weak order on this model.
    is_noisy: bool
    depends_on_time: bool
    stats: SampleStats


class Measurements(NamedTuple):
    """What one monitor's `measure_` methods returned."""

    samples: PyTree = None  # Each array is `(samples, ...)`.
    clouds: PyTree = None  # Each is `(times, replicas, ...)`. The last time is the run's end.
    inputs: PyTree = None
    pilot: PyTree = None


class ErrorReport(NamedTuple):
    """An estimated error, with all that a message needs to say about it."""

    size: float
    t: float
    scheme: str
    dt: float
    detail: float  # As in `ErrorEstimate`.
    dtype: str

    @property
    def amount(self) -> str:
        return percentage(self.size)

    @property
    def effect_on_moments(self) -> str:
        return f"the mean or the variance near t={self.t:.6g} is off by {self.amount}"

    def precision_advice(self, origin: str) -> str:
        """The fix for a rounding error, which ends by saying what to measure from `origin`."""
        start = f"{USE_FLOAT64} Or measure" if self.dtype == "float32" else "Measure"
        return f"{start} {origin}."


class Monitor(abc.ABC):
    """Measures one cause of error, estimates its size, and words it. List it in `registry.py`.

    It must override `estimate`, `message`, and at least one of the `measure_` methods.

    Attributes:
        cause: The `Finding.cause` that it reports.
        shrinks_with_dt: Whether a shorter step removes the error, so that `expectation` counts it
            in its own bound.
        holds_after_blow_up: Whether the estimate still means something if the run has failed.
        reads_start: Whether `measure_cloud` is called at t0 as well as at the end.
        runs_pilot: Whether `measure_pilot` is called, unless the samples show it `is_negligible`.
    """

    cause: ClassVar[str]
    shrinks_with_dt: ClassVar[bool] = False
    holds_after_blow_up: ClassVar[bool] = False
    reads_start: ClassVar[bool] = False
    runs_pilot: ClassVar[bool] = False

    def applies(self, run: RunInfo) -> bool:
        """Whether the run can have this error. If not, nothing of the monitor is compiled."""
        return True

    def reads_cloud(self, run: RunInfo) -> bool:
        """Whether `measure_cloud` is to be called."""
        return False

    def reads_observer(self, run: RunInfo) -> bool:
        """Whether `measure_sample` needs `probe.observe`. Each new observer then compiles again."""
        return False

    def measure_sample(self, probe: Probe) -> PyTree:
        """The local error on a sample of particles. It is traced."""
        return None

    def measure_cloud(self, probe: CloudProbe) -> PyTree:
        """The same on all particles. It is traced, and must be equal on all devices."""
        return None

    def measure_pilot(self, probe: PilotProbe) -> PyTree:
        """What runs of a small copy of the system show. It is traced."""
        return None

    def measure_inputs(self, run: RunInfo) -> PyTree:
        """The error in the run's arguments. It runs on the host, after `is_negligible`."""
        return None

    def is_negligible(self, measured: Measurements, stats: SampleStats, steps: float) -> bool:
        """Whether a bound, in NumPy, shows that `estimate` would find nothing after `steps` steps.

        If all monitors say so, a direct call is spared the compilation of their estimates.
        """
        return False

    @abc.abstractmethod
    def estimate(self, measured: Measurements, history: History) -> ErrorEstimate:
        """The global error at the save times, or a size of 0 if it is below the threshold."""

    @abc.abstractmethod
    def message(self, error: ErrorReport) -> str:
        """What is wrong, by how much, and a fix that works."""

    def is_symptom(self, causes: Collection[str], scheme: str) -> bool:
        """Whether another of the `causes` that were found explains this one."""
        return False
