"""Time averages of settled systems, refined until their error meets the tolerance."""

import dataclasses
from functools import partial
from typing import Any

import numpy as np

from mvjax._base.errors import ConvergenceError, warn_of_accuracy
from mvjax._equation.model import defines, jump_sources
from mvjax._estimates.limits.burn_in import STEPS_PER_LOOK, Settled, disagreement, drift
from mvjax._estimates.limits.chains import REPLICAS, Chains, OutOfTime
from mvjax._estimates.limits.invariant_result import InvariantMeasure
from mvjax._estimates.limits.rare_jumps import Exposure, error_of_rare_jumps
from mvjax._estimates.studies import mean_and_error, shaped_like, student
from mvjax._solver.schemes import weak_order

_BIAS_SHARE = 0.35  # Of the tolerance, for the step and for the particles each.
_LOOSE = 0.02  # Of the spread between particles.
_FIRST_WINDOW = 100  # The windows before this one belong to the burn-in.


class TimeAverage:
    """Four sets of systems on shared noise: the main one, and one each at N / 4, 2 dt and 4 dt.

    Their differences extrapolate both biases away. All of the step's correction and a quarter
    of the particles' stay in the error, for the terms of higher order. Those terms can make the
    runs at dt and 2 dt agree while both are off, so 4 dt gives the step's bias a second size, and
    the larger counts. The systems are independent, so their spread covers the autocorrelation.
    """

    seen: np.ndarray  # (2, REPLICAS, looks, numbers), for the main and the small set.

    def __init__(self, chains: Chains, settled: Settled) -> None:
        self.chains, self.settled = chains, settled
        self.fine, self.dt, self.burnt = settled.clouds, settled.dt / 4, settled.elapsed
        self.every, self.window = STEPS_PER_LOOK * settled.dt, _FIRST_WINDOW
        self.relax = max(int(np.ceil(4 * settled.relaxation / self.every)), 2)
        self._restart()

    def finish(self, throw: bool = True) -> InvariantMeasure:
        """Refine the estimate until it meets the tolerance, or the budget ends."""
        while True:
            value, parts, clear = self._estimate()
            error, tolerance = np.sum(list(parts.values()), axis=0), self.chains.tolerance(value)
            self._refuse_oscillation()
            gap, chance = disagreement(self.seen[0].mean(axis=1), tolerance / 10)
            is_settled = not ((gap > chance).any() or drift(self.seen[0], tolerance / 10).any())
            result = self._result(value, error, parts, bool((error <= tolerance).all()))
            if is_settled and result.converged:
                self._check_tolerance(error)
                parts["sampling"] += (missed := self._rare_jumps(error))
                return self._result(
                    value, error + missed, parts, bool((error + missed <= tolerance).all())
                )
            try:
                if is_settled:
                    self._refine(error, parts, clear, tolerance)
                else:
                    self._wait_longer()
            except OutOfTime as out_of_time:
                if throw or not is_settled:
                    raise
                warn_of_accuracy(str(out_of_time))
                return dataclasses.replace(result, seconds=self.chains.budget.spent)

    def _wait_longer(self) -> None:
        self.chains.budget.status = "The system had not settled."
        self.burnt, self.relax = self.burnt + self.seen.shape[2] * self.every, 2 * self.relax
        self._restart()

    def _refine(
        self,
        error: np.ndarray,
        parts: dict[str, np.ndarray],
        clear: np.ndarray,
        tolerance: np.ndarray,
    ) -> None:
        """Shorten the step, add particles or average for longer, by what the error is made of."""
        tolerance = np.maximum(tolerance, np.finfo(float).tiny ** 0.25)  # An rtol of a value of 0.
        worst = np.argmax(error / tolerance)
        status = f"The error was still {error[worst]:.2g}, above {tolerance[worst]:.2g}."
        if self.chains.accepted.rtol and abs(self._estimate()[0][worst]) < error[worst]:
            status += " The value may be 0, so pass an atol too."
        self.chains.budget.status = status
        if (step := (parts["step"] / tolerance).max() / _BIAS_SHARE) > 1:
            order = weak_order(self.chains.scheme, self.chains.model)
            self.dt /= 2 ** min(np.ceil(np.log2(step) / order), 2)
            self._restart()
        elif (clear > _BIAS_SHARE * tolerance).any():
            self.fine = [np.concatenate([x] * 4) for x in self.fine]
            self._restart()
        else:
            allowed = np.maximum(tolerance - (error - parts["sampling"]), 0.25 * tolerance)
            factor = 1.15 * (parts["sampling"] / allowed).max() ** 2
            looks = int(np.ceil(self.seen.shape[2] * np.clip(factor - 1, 0.25, 3)))
            self.seen = np.concatenate([self.seen, self._run(looks)], axis=2)

    def _check_tolerance(self, error: np.ndarray) -> None:
        """Warn if `atol` is loose beside one particle's scale, which a mean's scatter shows."""
        if not any(defines(self.chains.model, noise) for noise in ("diffusion", "jump")):
            return  # The law may be a point, which has no scale.
        scale = self.seen[0].std(axis=(0, 1)) * np.sqrt(len(self.fine[0]))
        atol = self.chains.tolerance(0 * error)
        if (loose := (error > _LOOSE * scale) & (scale > 0) & (atol > scale / 10)).any():
            least, share = scale[loose].min(), (error[loose] / scale[loose]).max()
            warn_of_accuracy(
                f"atol={atol[loose].max():g} is loose in these units: an observed number varies "
                f"by only {least:.1g} between particles, and its error is {share:.0%} of that. "
                f"Pass atol={least / 100:.0e} or less."
            )

    def _rare_jumps(self, error: np.ndarray) -> np.ndarray:
        watched = REPLICAS * self.seen.shape[2] * self.every
        exposure = Exposure(0.0, self.settled.relaxation, watched, len(self.fine[0]))
        return error_of_rare_jumps(
            self.chains.model, self.chains.observe, self.fine[-1], exposure, error
        )

    def _refuse_oscillation(self) -> None:
        """Raise if the law itself moves, which unlike a fluctuation does not shrink with N."""
        swing, with_fewer = np.diff(self.seen, axis=2).std(axis=(1, 2))
        moving = (swing > self.chains.tolerance(self.seen[0])) & (with_fewer < 1.15 * swing)
        model = self.chains.model
        shared = defines(model, "common_diffusion") or any(s.common for s in jump_sources(model))
        if moving.any() and not shared:
            raise ConvergenceError(
                "The system does not settle: observe keeps swinging, by as much with many "
                "particles as with few. The law seems to oscillate. Follow it with mv.solve."
            )

    def _restart(self) -> None:
        """Let all four sets settle, measure the step's bias, and begin the averages anew."""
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

    def _result(
        self, value: np.ndarray, error: np.ndarray, parts: dict[str, np.ndarray], converged: bool
    ) -> InvariantMeasure:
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
            converged=converged,
        )
