"""Derivatives by finite differences on common noise, which need no path to be smooth.

One sample runs the model and each bumped model on the same noise. Its numbers are the values, and
for each bump a derivative and two checks of its bias. The search takes them all to the limit alike.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from mvjax._base.errors import SimulationError
from mvjax._estimates.limits.bumps import Bump, sized
from mvjax._estimates.limits.estimate import Estimate
from mvjax._estimates.limits.piece_runs import Breakdown
from mvjax._estimates.limits.systems import Systems
from mvjax._estimates.studies import shaped_like

_BUMP_SHARE = 0.2  # Of the tolerance.
_CURVED = 0.1  # With a larger bias than this share of a derivative, its checks cannot be trusted.
_PILOT_LEVELS = range(2, 22)  # The halvings of the coarsest step at which bumps may be tried.


@dataclasses.dataclass
class BumpedSystems(Systems):
    """Its numbers are rows: the values, and then each bump's derivatives and its two checks."""

    bumps: tuple[Bump, ...] = ()

    @classmethod
    def of(cls, systems: Systems, bumps: list[Bump]) -> "BumpedSystems":
        steps = _stable_steps(systems)

        def cloud_at(bump: Bump, multiple: float) -> np.ndarray:
            model, x0 = bump.applied(systems.model, systems.x0, multiple)
            if (bumped := systems.like(model=model, x0=x0)).fewest_steps() > steps:
                raise SimulationError("Its jumps are too many for the pilot's steps.")
            try:
                return _pilot_cloud(bumped, steps)
            except Breakdown as breakdown:
                raise SimulationError from breakdown

        found = (sized(bump, bump.value(systems.model, systems.x0), cloud_at) for bump in bumps)
        return systems.like(cls, bumps=tuple(found))

    @functools.cached_property
    def bumped(self) -> list[Systems]:
        """A field may move a jump in t, so such a model's pieces are found anew."""
        pieces = [] if self.info.depends_on_time else self.pieces
        pairs = (b.applied(self.model, self.x0, k) for b in self.bumps for k in b.multiples)
        found = [self.like(Systems, model=model, x0=x0, pieces=pieces) for model, x0 in pairs]
        for each in found:  # They must share their batches and their noise.
            each.thrift, each.sobol = self.thrift, self.sobol
        return found

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """From the runs to the rows."""
        from scipy.linalg import block_diag

        own = [bump.weights() for bump in self.bumps]
        weights = block_diag(1, *(w[:, 1:] for w in own))
        weights[1:, 0] = np.concatenate([w[:, 0] for w in own])
        return weights

    @property
    def copies(self) -> int:
        return 1 + sum(len(bump.multiples) for bump in self.bumps)

    def prepare(self, n: int, **options: Any) -> None:
        super().prepare(n, **options)
        for each in self.bumped:
            each.prepare(n, **options)

    def observed(self, *run: Any) -> np.ndarray:
        runs = [super().observed(*run), *(each.observed(*run) for each in self.bumped)]
        # The values are taken off first, so that equal runs give exactly 0.
        rows = np.einsum("rk,ksn->srn", self.weights, runs - runs[0])
        rows[:, 0] = runs[0]
        return rows.reshape(len(rows), -1)

    def rounding(self, value: np.ndarray, steps: int) -> np.ndarray:
        rows = np.abs(self._rows(value))
        found = np.outer(np.abs(self.weights).sum(axis=1), super().rounding(rows[0], steps))
        found[1::3] += self._lost(steps) * rows[1::3]
        return found.ravel()

    def _lost(self, steps: int) -> np.ndarray:
        """`(bumps, 1)`: the share of each one's effect that x may round away, step by step."""
        count = self.steps_taken(steps)
        return np.array(
            [[b.finest / b.size * (1 if b.of_start else count) / 2] for b in self.bumps]
        )

    def tolerance(self, value: np.ndarray, accepted: Callable[..., np.ndarray]) -> np.ndarray:
        """A derivative's leaves room for its bump's bias. A check has none."""
        rows = self._rows(value)
        each, found = np.array([accepted(self.template, row) for row in rows]), np.inf + rows
        found[0], found[1::3] = each[0], np.maximum(each[1::3] - self._bias(value), each[1::3] / 3)
        return found.ravel()

    def improved(self, now: Estimate, tolerance: np.ndarray) -> Systems | None:
        """These systems with shorter bumps, where a check clearly shows too much bias."""
        unsure = self._bias(now.error)
        clear, slopes = self._bias(now.value) - unsure, np.abs(self._rows(now.value)[1::3])
        accepted = self._rows(tolerance)[1::3]
        allowed = np.clip(_CURVED * slopes, accepted / 100, _BUMP_SHARE * accepted)
        allowed = np.maximum(allowed, self._rows(now.parts["sampling"])[1::3] / 8)
        excess = (clear / np.maximum(allowed, np.finfo(float).tiny ** 0.5)).max(axis=1)
        halvings = np.clip(np.ceil(np.log2(np.maximum(excess, 1)) / 2), 0, 4)
        bumps = tuple(
            bump._replace(size=bump.size / 2**k)
            for bump, k in zip(self.bumps, halvings.tolist(), strict=True)
        )
        return self.like(bumps=bumps) if halvings.any() else super().improved(now, tolerance)

    def reported(self, estimate: Estimate, steps: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        shown = [0, *range(1, len(self.weights), 3)]
        parts = {name: self._rows(part)[shown] for name, part in estimate.parts.items()}
        parts["rounding"][1:] += np.where(self._lost(steps) > 0.5, np.inf, 0)
        parts["bump"] = np.pad(self._bias(estimate.value), ((1, 0), (0, 0)))
        return self._rows(estimate.value)[shown], parts

    def by_name(self, rows: np.ndarray) -> dict[str, Any]:
        """A row for each bump, as `observe`'s pytree for each name. A field's axes come last."""
        found = {}
        for name, shape in {bump.name: bump.shape for bump in self.bumps}.items():
            own = zip(self.bumps, rows, strict=True)
            entries = [shaped_like(self.template, row) for bump, row in own if bump.name == name]
            found[name] = jax.tree.map(functools.partial(_stacked, shape), *entries)
        return found

    def _rows(self, numbers: np.ndarray) -> np.ndarray:
        return numbers.reshape(len(self.weights), -1)

    def _bias(self, numbers: np.ndarray) -> np.ndarray:
        """Both checks of each derivative together."""
        rows = np.abs(self._rows(numbers))
        return rows[2::3] + rows[3::3]


def _stacked(shape: tuple[int, ...], *entries: Any) -> Any:
    return (
        np.stack(entries, axis=-1).reshape(*np.shape(entries[0]), *shape) if shape else entries[0]
    )


def _pilot_cloud(systems: Systems, steps: int) -> np.ndarray:
    """The final particles of one batch of small systems, `(coordinates, particles)`."""
    systems.prepare(n := systems.first_sizes()[0])
    state, _ = systems.end(systems.pilot_words(0), n, steps, 1, lambda: None)
    x = np.moveaxis(np.asarray(state.x), 0, -2)
    return x.reshape(-1, x.shape[-2] * n)[:, : 2**14]


def _stable_steps(systems: Systems) -> int:
    """The fewest steps at which halving them leaves the cloud's size much as it is."""
    sizes = np.nan
    for steps in (systems.fewest_steps() * 2**k for k in _PILOT_LEVELS):
        earlier, sizes = sizes, np.nan
        try:
            sizes = np.abs(_pilot_cloud(systems, steps)).mean(axis=1)
        except Breakdown as breakdown:
            systems.check_recoverable(breakdown)
        if np.all(np.abs(sizes - earlier) <= 0.25 * np.max(sizes)):
            break
    return steps
