"""The invariant measure, to a requested accuracy."""

import dataclasses
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from mvjax._accuracy.findings import report
from mvjax._base.checks import check_positive
from mvjax._base.drawable import Drawable
from mvjax._base.errors import ConvergenceError, warn_of_accuracy
from mvjax._base.platforms import device_of, runs_cpu_form
from mvjax._base.progress import progress_bar
from mvjax._base.words import with_errors
from mvjax._engine.observing import Observer
from mvjax._invariant.burn_in import STEPS_PER_LOOK, Settled, burn_in, disagreement, drift
from mvjax._invariant.chains import REPLICAS, Budget, Chains, draw_particles
from mvjax._laws.interface import check_law, particle_shape
from mvjax._measure.measure import Measure
from mvjax._model.fields import with_float_fields
from mvjax._model.individuals import individuals_of
from mvjax._model.jumps import jump_sources
from mvjax._model.model import Model, check_model, defines
from mvjax._model.traits import Traits
from mvjax._noise.bits import key_words
from mvjax._schemes.choice import accurate_scheme, weak_order
from mvjax._schemes.scheme import Scheme
from mvjax._studies.replication import shaped_like
from mvjax._studies.statistics import mean_and_error, student

_BIAS_SHARE = 0.35  # Of atol, for the step and for the particles each.
_LOOSE = 0.02  # Of the spread between particles.
_FIRST_WINDOW = 100  # Those before it belong to the burn-in.


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class InvariantMeasure(Drawable):
    """The stationary value of an observable.

    Attributes:
        value: What `observe` returns, in equilibrium. By default {"mean": ..., "var": ...}.
        error: The same structure. With 95% confidence, every true value is this near.
        error_parts: The shares of "sampling", "step", "particles" and "burn_in" in `error`.
        particles: A sample of the law, from the last state of all systems.
        dt: The step that was chosen.
        n: The particles in each of the 16 systems.
        burn_in: The simulated time that was discarded.
        averaged: The simulated time that was averaged over.
        seconds: The time that it took, compilation included.
        scheme: The name of the scheme.
    """

    value: Any
    error: Any
    error_parts: dict[str, Any]
    particles: np.ndarray
    dt: float
    n: int
    burn_in: float
    averaged: float
    seconds: float
    scheme: str = ""

    def __repr__(self) -> str:
        rows = with_errors(self.value, self.error)
        how = (
            f"  from {REPLICAS} systems of {self.n} particles at dt={self.dt:g}, averaged for "
            f"t={self.averaged:g} after a burn-in of {self.burn_in:g}, in {self.seconds:.1f} s"
        )
        return "\n".join(["InvariantMeasure, with 95% errors", *rows, how])


def invariant_measure(
    model: Model,
    x0: Any,
    *,
    key: Array,
    observe: Observer | None = None,
    atol: float = 1e-3,
    budget: float = 120.0,
    progress: bool = False,
    scheme: Scheme | None = None,
) -> InvariantMeasure:
    """Find `observe`'s stationary value, choosing the burn-in, the step, N and the run's length.

    Args:
        model: An equation whose coefficients do not depend on time.
        x0: A law to start from. Some systems start above it and some below.
        key: A JAX key.
        observe: As in `solve`. The default gives the mean and the variance.
        atol: The largest error to accept, in the units of `observe`.
        budget: The most seconds to spend.
        progress: Whether to draw a progress bar.
        scheme: The default is `TamedWeak2` where it applies. With `mv.SemiImplicit()`, the step
            need not follow the fastest modes of `local_drift`.

    Returns:
        The value, a 95% bound on its error with the parts of that, and a sample of the law.

    Raises:
        ConvergenceError: If the budget runs out, the system does not settle, or different
            starts settle on different laws.

    Examples:
        >>> result = mv.invariant_measure(model, law, key=key, atol=0.01)
        >>> print(f"{result.value['var']:.1f}")
        0.5
    """
    check_model(model)
    key_words(key)
    check_law(x0)
    atol, budget = check_positive("atol", atol), check_positive("budget", budget)
    model, shape = with_float_fields(model), particle_shape(x0)
    if individuals_of(model):
        raise ValueError(
            "invariant_measure changes N as it goes, and averaging over time does not remove the "
            "error of one draw of a mv.PerParticle. Run mv.solve with replicas= for a long time."
        )
    traits = Traits.of(model, shape)
    if traits.depends_on_time():
        raise ValueError(
            f"{type(model).__name__} depends on t, so it has no invariant measure. Fix t in its "
            "coefficients, or follow it with mv.solve."
        )
    plenty = 2**13 if runs_cpu_form(device_of((model, x0, key))) else 2**17
    n = 2**8 if traits.sums_over_pairs() else plenty
    draws, noise = jax.random.split(key)
    with progress_bar("Time budget", budget, progress) as show:
        scheme = accurate_scheme(model, shape, scheme)
        chains = Chains(model, scheme, observe or _moments, noise, Budget(budget, show))
        clouds = np.split(draw_particles(x0, n * REPLICAS, draws), REPLICAS)
        try:
            result = _Averaging(chains, burn_in(chains, clouds, atol), atol).finish()
        except ConvergenceError:
            report(finding for finding in chains.findings if finding.cause == "rounding")
            raise
    report(chains.findings)
    return result


def _moments(t: Array, mu: Measure) -> dict[str, Array]:
    return {"mean": mu.mean(), "var": mu.var()}


class _Averaging:
    """Four sets of systems on shared noise: the main one, and one each at N / 4, 2 dt and 4 dt.

    Their differences extrapolate both biases away. All of the step's correction and a quarter
    of the particles' stay in the error, for the terms of higher order. Those terms can make the
    runs at dt and 2 dt agree while both are off, so 4 dt gives the step's bias a second size, and
    the larger counts. The systems are independent, so their spread covers the autocorrelation.
    """

    seen: np.ndarray  # (2, REPLICAS, looks, numbers), for the main and the small set.

    def __init__(self, chains: Chains, settled: Settled, atol: float) -> None:
        self.chains, self.settled, self.atol = chains, settled, atol
        self.fine, self.dt, self.burnt = settled.clouds, settled.dt / 4, settled.elapsed
        self.every, self.window = STEPS_PER_LOOK * settled.dt, _FIRST_WINDOW
        self.relax = max(int(np.ceil(4 * settled.relaxation / self.every)), 2)
        self._restart()

    def finish(self) -> InvariantMeasure:
        while True:
            value, parts, clear = self._estimate()
            error, done = np.sum(list(parts.values()), axis=0), self.seen.shape[2]
            self.chains.budget.status = f"The error was still {error.max():.2g}, above atol."
            self._refuse_oscillation()
            gap, chance = disagreement(self.seen[0].mean(axis=1), self.atol / 10)
            if (gap > chance).any() or drift(self.seen[0], self.atol / 10).any():
                self.chains.budget.status = "The system had not settled."
                self.burnt, self.relax = self.burnt + done * self.every, 2 * self.relax
            elif error.max() <= self.atol:
                self._check_tolerance(error)
                return self._result(value, error, parts)
            elif (step := parts["step"].max()) > _BIAS_SHARE * self.atol:
                order = weak_order(self.chains.scheme, self.chains.model)
                self.dt /= 2 ** min(np.ceil(np.log2(step / _BIAS_SHARE / self.atol) / order), 2)
            elif clear.max() > _BIAS_SHARE * self.atol:
                self.fine = [np.concatenate([x] * 4) for x in self.fine]
            else:
                room = np.maximum(self.atol - (error - parts["sampling"]), 0.25 * self.atol)
                factor = 1.15 * (parts["sampling"] / room).max() ** 2
                looks = int(np.ceil(done * np.clip(factor - 1, 0.25, 3)))
                self.seen = np.concatenate([self.seen, self._run(looks)], axis=2)
                continue
            self._restart()

    def _check_tolerance(self, error: np.ndarray) -> None:
        """In small units any answer meets `atol`. A mean's scatter shows one particle's scale."""
        if not any(defines(self.chains.model, noise) for noise in ("diffusion", "jump")):
            return  # The law may be a point, which has no scale.
        scale = self.seen[0].std(axis=(0, 1)) * np.sqrt(len(self.fine[0]))
        if (loose := (error > _LOOSE * scale) & (scale > 0) & (self.atol > scale / 10)).any():
            least, share = scale[loose].min(), (error[loose] / scale[loose]).max()
            warn_of_accuracy(
                f"atol={self.atol:g} is loose in these units: an observed number varies by only "
                f"{least:.1g} between particles, and its error is {share:.0%} of that. "
                f"Pass atol={least / 100:.0e} or less."
            )

    def _refuse_oscillation(self) -> None:
        """Fluctuations in time shrink with N, unless the law itself moves."""
        swing, with_fewer = np.diff(self.seen, axis=2).std(axis=(1, 2))
        moving = (swing > self.atol) & (with_fewer < 1.15 * swing)
        model = self.chains.model
        shared = defines(model, "common_diffusion") or any(s.common for s in jump_sources(model))
        if moving.any() and not shared:
            raise ConvergenceError(
                "The system does not settle: observe keeps swinging, by as much with many "
                "particles as with few. The law seems to oscillate. Follow it with mv.solve."
            )

    def _restart(self) -> None:
        """Let all four settle, and then average. The step's bias needs no longer than that."""
        self.small = [x[: len(x) // 4] for x in self.fine]
        coarser = [(list(self.fine), factor * self.dt) for factor in (2, 4)]
        seen = self._run(self.relax + max(self.relax, 8), *coarser)[:, :, self.relax :]
        self.seen, self.burnt = seen[:2], self.burnt + self.relax * self.every
        ratio = 2 ** weak_order(self.chains.scheme, self.chains.model)
        fine, _, double, quadruple = seen.mean(axis=2)
        self.step_bias = (double - fine) / (ratio - 1)
        sizes = [self.step_bias, (quadruple - double) / (ratio - 1) / ratio]
        self.step_error = np.abs(np.mean(sizes, axis=1)).max(axis=0)

    def _run(self, looks: int, *more: tuple[list[Any], float]) -> np.ndarray:
        self.window += 1
        sets = [(self.fine, self.dt), (self.small, self.dt), *more]
        return self.chains.run(sets, self.window, looks, self.every)

    def _estimate(self) -> tuple[np.ndarray, dict[str, Any], np.ndarray]:
        """The value, the parts of its error, and how much of the particles' is clear of noise."""
        fine, small = self.seen.mean(axis=2)
        step, particles = -self.step_bias, (fine - small) / 3
        value, stderr = mean_and_error(fine + step + particles)
        parts = {"sampling": student(1 - 0.05 / len(value), REPLICAS - 1) * stderr}
        size, noise = mean_and_error(particles / 4)
        parts |= {"step": self.step_error, "particles": np.abs(size)}
        waited, averaged = self.burnt - self.settled.elapsed, self.seen.shape[2] * self.every
        left = self.settled.remainder * np.exp(-waited / self.settled.relaxation)
        parts["burn_in"] = left * min(self.settled.relaxation / averaged, 1)
        return value, parts, np.abs(size) - 2 * noise

    def _result(self, value: np.ndarray, error: Any, parts: dict[str, Any]) -> InvariantMeasure:
        shaped = partial(shaped_like, self.chains.template)
        return InvariantMeasure(
            value=shaped(value),
            error=shaped(error),
            error_parts={name: shaped(part) for name, part in parts.items()},
            particles=np.concatenate(self.fine),
            dt=float(self.dt),
            n=len(self.fine[0]),
            burn_in=float(self.burnt),
            averaged=self.seen.shape[2] * self.every,
            seconds=self.chains.budget.spent,
            scheme=type(self.chains.scheme).__name__,
        )
