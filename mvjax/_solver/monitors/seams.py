"""What `mu` gives across the seam of a periodic coordinate, where x jumps by a whole period.

The model and `observe` are called again, with a measure that has no seam. If they respect the
circle, as `mu.expect(jnp.sin)` does, they give the same.
"""

from collections.abc import Callable, Collection
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from mvjax._base.numerics import array_namespace, centre_and_spread, root_mean_square
from mvjax._base.trees import all_numbers, replace_fields, tree_where
from mvjax._equation.measure import (
    CellList,
    Ensemble,
    Measure,
    MeasureUse,
    ParticleMesh,
    geometry_of,
)
from mvjax._equation.model import Frame, Periodic, SampleMeasure, convolution_methods
from mvjax._solver.monitors.monitor import ErrorReport, Measurements, Monitor, RunInfo
from mvjax._solver.monitors.probe import Probe, SampleStats
from mvjax._solver.monitors.propagation import ErrorEstimate, History

_THRESHOLD = 0.05
_STRADDLES = 0.7  # A cloud lies across the seam if joining its parts shrinks its spread this much.
_MOMENTS = {"mean", "var", "cov", "expect", "circular_mean"}


class _Seamless(SampleMeasure):
    """A sample's measure. In the coordinates `joins`, particles lie nearest to `anchor`."""

    anchor: Array
    joins: Array

    def __init__(self, _ensemble: Ensemble, whole: int, anchor: Array, joins: Array) -> None:
        self._ensemble, self.whole, self.anchor, self.joins = _ensemble, whole, anchor, joins

    @classmethod
    def of(cls, mu: Measure, anchor: ArrayLike, joins: ArrayLike) -> Self:
        return cls(
            mu._ensemble, mu.n, jnp.asarray(anchor, mu._ensemble.x.dtype), jnp.asarray(joins)
        )

    def _marginal(self, coordinates: range) -> Self:
        own, shape = slice(coordinates.start, coordinates.stop), self._ensemble.mean.shape
        anchor, joins = (jnp.broadcast_to(a, shape)[own] for a in (self.anchor, self.joins))
        return replace_fields(super()._marginal(coordinates), anchor=anchor, joins=joins)

    def _image(self, y: Array) -> Array:
        return jnp.where(self.joins, self._ensemble.periods.nearest(y, self.anchor), y)


class _Neighbours(_Seamless):
    """Its sums over pairs take each particle's nearest image."""

    def expect(self, f: Callable[[Array], Any]) -> PyTree:
        return super().expect(lambda y: f(self._image(y)))

    def convolve(self, kernel: Any, x: ArrayLike, *, growth: float = 0, method: Any = None) -> Any:
        is_own = isinstance(method, CellList) or geometry_of(method, self._ensemble)
        return SampleMeasure.convolve(self.of(self, x, not is_own), kernel, x, method=method)


class _OnePiece(_Seamless):
    """Its moments are those of the cloud in one piece."""

    def mean(self) -> Array:
        return self._joined().mean()

    def var(self) -> Array:
        return self._joined().var()

    def cov(self) -> Array:
        return self._joined().cov()

    def circular_mean(self, *, near: ArrayLike | None = None, period: Any = None) -> Array:
        return super().circular_mean(near=self.anchor if near is None else near, period=period)

    def expect(self, f: Callable[[Array], Any]) -> PyTree:
        """A function that is flat, as a histogram's is, is meant for the wrapped particle."""
        nudge = jnp.where(self.joins, self._ensemble.periods.length / 4096, 0)

        def on_image(y: Array) -> PyTree:
            values = f(y), f(self._image(y)), f(self._image(y) + nudge)
            return jax.tree.map(lambda a, b, nudged: jnp.where(b == nudged, a, b), *values)

        return super().expect(on_image)

    def convolve(self, kernel: Any, x: ArrayLike, *, growth: float = 0, method: Any = None) -> Any:
        return SampleMeasure.convolve(_Neighbours.of(self, x, False), kernel, x, method=method)

    def _joined(self) -> Measure:
        ensemble = replace_fields(self._ensemble, x=jax.vmap(self._image, -1, -1)(self._ensemble.x))
        ensemble = replace_fields(ensemble, mean=ensemble.average(ensemble.x))
        return _Seamless(ensemble, self.whole, self.anchor, self.joins)


def _in_coefficients(probe: Probe, mu: Measure, seamless: Callable[..., Measure]) -> Array:
    """`(2, values)`: the change in each coefficient under `seamless(mu, x)`, and its size."""

    def both(x: Array, mu: Measure) -> Array:
        return jnp.stack([probe.all_coefficients(probe.t, x, m) for m in (mu, seamless(mu, x))])

    return _change_and_size(*probe.sample.each(both, mu).swapaxes(0, 1))


def _change_and_size(plain: Array, right: Array) -> Array:
    change, *sizes = map(root_mean_square, (right - plain, plain, right))
    return jnp.stack([change, jnp.maximum(*sizes)])


def _relative(measured: Array) -> Array:
    """The error at each sample. A force may come to balance, so its largest size is the unit."""
    xp = array_namespace(measured)
    change, size = xp.nan_to_num(measured).swapaxes(0, 1)
    return xp.nan_to_num(change / size.max(axis=0)).max(axis=-1)


def _at_its_worst(errors: Array, history: History) -> ErrorEstimate:
    """The run goes on from a wrong force, so it counts between the save times too."""
    return history._replace(saved=history.valid).worst(errors, _THRESHOLD)


class SeamMonitor(Monitor):
    """A mean or a variance of a cloud that lies across the seam."""

    cause = "seam"

    def applies(self, run: RunInfo) -> bool:
        reads_moments = bool(run.model.measure.calls & _MOMENTS)
        return run.model.has_wall(Periodic) and (reads_moments or self.reads_observer(run))

    def reads_observer(self, run: RunInfo) -> bool:
        calls = run.observer.calls
        return bool(calls & _MOMENTS) and not calls & {"particles", "neighbours", "functionals"}

    def measure_sample(self, probe: Probe) -> tuple[Array, Array]:
        """What changes in the model, and in `observe`."""
        points, periods = probe.sample.points, probe.dynamics.box().periods()
        mu = probe.sample.measure(probe.n, probe.dynamics.model)
        centre = mu.circular_mean()
        spread = centre_and_spread(periods.nearest(points, centre))[1]
        joins = spread < _STRADDLES * probe.spread.reshape(spread.shape)
        joins &= periods.wraps

        def observed(mu: Measure) -> Array:
            return all_numbers([0, probe.observe and probe.observe(probe.t, mu)], points.dtype)[
                None
            ]

        return (
            _in_coefficients(
                probe, mu, lambda mu, x: _OnePiece.of(mu, periods.nearest(centre, x), joins)
            ),
            _change_and_size(observed(mu), observed(_OnePiece.of(mu, centre, joins))),
        )

    def is_negligible(self, measured: Measurements, stats: SampleStats, steps: float) -> bool:
        return not any(stats.ever(_relative(part) > _THRESHOLD) for part in measured.samples)

    def estimate(self, measured: Measurements, history: History) -> ErrorEstimate:
        in_model, in_observer = map(_relative, measured.samples)
        return _at_its_worst(jnp.maximum(in_model, in_observer * history.saved), history)

    def message(self, error: ErrorReport) -> str:
        return (
            f"Near t={error.t:.6g} the particles lie across the seam of mv.Periodic, so what the "
            f"model or observe makes of a plain moment is off by {error.amount}. Use "
            "mu.circular_mean(). For the way from x to the mean write mu.circular_mean(near=x) - "
            "x, and for a variance mu.expect(lambda y: (y - mu.circular_mean(near=y)) ** 2)."
        )

    def is_symptom(self, causes: Collection[str], scheme: str) -> bool:
        """A sum over pairs by `expect` looks like a moment."""
        return "period" in causes


class PeriodMonitor(Monitor):
    """A sum over pairs whose geometry is not that of the walls."""

    cause = "period"

    def applies(self, run: RunInfo) -> bool:
        use = run.model.measure
        has_geometry = bool(run.model.walls) and (use.uses(CellList) or use.uses(ParticleMesh))
        return has_geometry or (run.model.has_wall(Periodic) and _may_lack_a_period(use))

    def measure_sample(self, probe: Probe) -> tuple[Array, Array]:
        """What the nearest images change, and the share of the box that a wrong period spoils."""
        info, changes = probe.tamed.info, jnp.zeros((2, 1), probe.x.dtype)
        if info.has_wall(Periodic) and _may_lack_a_period(info.measure):
            mu = probe.sample.measure(probe.n, probe.dynamics.model)
            joins = info.measure.expect_depends_on_x
            changes = _in_coefficients(probe, mu, partial(_Neighbours.of, joins=joins))
        return changes, _share_with_a_wrong_period(probe)

    def is_negligible(self, measured: Measurements, stats: SampleStats, steps: float) -> bool:
        changes, share = measured.samples
        return not stats.ever((_relative(changes) > _THRESHOLD) | (share > 0))

    def estimate(self, measured: Measurements, history: History) -> ErrorEstimate:
        """Its detail is 1 if a method has a period, but the wrong one."""
        changes, share = measured.samples
        wrong, missing = ErrorEstimate(share[0], 0, 1), _at_its_worst(_relative(changes), history)
        return tree_where(share[0] > 0, wrong, missing)

    def message(self, error: ErrorReport) -> str:
        if error.detail:
            return (
                "The period of a CellList or a ParticleMesh does not match the model's walls, so "
                "pairs are lost across a seam or act through a wall. The forces are wrong in at "
                f"least {100 * error.size:.2g}% of the box. Pass high - low for an axis that "
                "mv.Periodic wraps, and None for an axis with other walls."
            )
        return (
            "A sum over pairs does not reach across the seam of mv.Periodic: the forces near "
            f"t={error.t:.6g} are off by {error.amount}. For a period L, let the kernel begin with "
            "r -= L * jnp.round(r / L), or pass period=L to a CellList or a ParticleMesh."
        )


def _may_lack_a_period(use: MeasureUse) -> bool:
    """A `CellList` without one warns by itself."""
    others = [kind for kind in use.methods if not (kind and issubclass(kind, CellList))]
    return use.expect_depends_on_x or bool(others)


def _share_with_a_wrong_period(probe: Probe) -> Array:
    """The share of the box within a method's reach of a side that it joins to the wrong place."""
    dynamics, share = probe.dynamics, jnp.zeros((), probe.x.dtype)
    widths, wraps = dynamics.box().widths(), dynamics.box().periods().wraps.ravel()
    frame, whole = Frame(dynamics.shape, dynamics.dtype, probe.n), probe.mu._ensemble
    for method, own in convolution_methods(dynamics.model, frame):
        periods, reach = geometry_of(method, whole.marginal(own) if own else whole) or ({}, 0)
        for axis, given in periods.items():
            k = own[axis] if own else axis
            period = jnp.inf if given is None else given
            is_other = jnp.abs(period / widths[k] - 1) > 1e-5
            is_wrong = jnp.where(wraps[k], is_other, period < (widths[k] + reach) * (1 - 1e-5))
            share = jnp.maximum(
                share, jnp.where(is_wrong, jnp.minimum(2 * reach / widths[k], 1), 0)
            )
    return share.astype(probe.x.dtype)
