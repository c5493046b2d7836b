"""One model's likelihood for one set of tracks."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from mvjax._base.threads import thread_map
from mvjax._equation.model import Model
from mvjax._inference.densities.bootstrap import bootstrap_tracks
from mvjax._inference.densities.bridge import log_densities
from mvjax._inference.densities.coefficients import Coefficients, Setting, WeightedPoints, jitted
from mvjax._inference.densities.filtering import Filter, ObservationModel, Terms
from mvjax._inference.densities.flow import Flow
from mvjax._inference.densities.marks import Marks
from mvjax._inference.densities.mean_field import MeanField, hidden_law, mean_field_of
from mvjax._inference.densities.points import TrackGrid, TrackPoints, in_lanes, track_grid_of

# What multiplies the hidden coordinates' variance at the start, so that it says next to nothing.
# A nonlinear drift would be averaged over all of that range.
_VAGUE, _VAGUE_IF_NONLINEAR = 1e6, 4.0
_FEW_TRACKS = 64


class Resolution(NamedTuple):
    """The steps in a gap, and the pieces of the sum over paths, or 0 for none."""

    steps: int = 1
    pieces: int = 0

    def doubled(self) -> "Resolution":
        return Resolution(2 * self.steps, 2 * self.pieces)


class Likelihood:
    """The likelihood of some tracks, in float64. `hidden(theta)` guesses their first hidden values.

    `calls` are the methods of `mu` that the model uses. The methods take `theta`, and the standard
    deviation of each observed coordinate's `noise`. Their results have a column for each move, in
    the order of `points.ends`.
    """

    def __init__(
        self,
        model_at: Callable[[Any], Model],
        theta: np.ndarray,
        points: TrackPoints,
        *,
        noisy: bool,
        calls: frozenset[str],
        hidden: Callable[[np.ndarray], np.ndarray] | None,
    ) -> None:
        self.points, self._guess = points, hidden
        self.has_latent_state = noisy or bool(points.hidden)
        self._filter = Filter(points.observed, self.has_latent_state)
        moves, self._place = in_lanes(points, self.has_latent_state)
        grid = track_grid_of(points) if calls else _first_points(points)
        grid = grid._replace(weights=None) if "particles" in calls else grid
        size = 2 * len(grid.track)
        weights = None if grid.weights is None else np.ones(size)
        law = WeightedPoints(np.zeros((points.dim, size)), np.zeros(size, np.int32), weights)
        self.coefficients = Coefficients(model_at, theta, points.shape, law, size // 2)
        self._moves, self._grid = jax.device_put((moves, grid))
        self.is_linear = self.coefficients.is_linear()
        self.marks = Marks(self.coefficients, theta)
        self._flow = Flow(self.coefficients, self.marks, self.is_linear)
        self._joint = Flow(
            self.coefficients, Marks(self.coefficients), False, diffusion_approximation=True
        )
        self._gap = np.median(points.gaps)
        self.counted = points.age[points.ends] > points.burnt
        self._terms, self._sums = jitted(self._all_terms), jitted(self._paths, static_argnums=0)
        self._mean_field, self._hidden = jitted(self._mean_field_of), jitted(self._hidden_law)
        self._bootstrap = jitted(self._bootstrap_tracks)

    @property
    def is_gaussian(self) -> bool:
        """Whether each forecast is taken to be one Gaussian, unless paths are summed."""
        return not self.marks.parts

    @property
    def is_exact(self) -> bool:
        """Whether the true forecasts are Gaussian too."""
        return self.is_gaussian and self.is_linear

    @property
    def can_sum_paths(self) -> bool:
        is_plain = self.is_gaussian and not self.has_latent_state
        return is_plain and self.points.dim == 1 and not self.is_linear

    def surroundings(self, theta: Any, noise: Any, steps: int, *, vague: bool = True) -> Any:
        """The setting, the mean field and the observation model at these parameters."""
        d, grid = self.points.dim, self._grid
        observation = ObservationModel(np.square(noise), np.zeros(d), np.zeros((d, d)))
        diffusive = self._joint.marks.setting(theta)
        if self._guess is not None:
            guess = self._guess(theta)
            grid = grid._replace(hidden=guess[:, : len(grid.track)])
            observation = ObservationModel(
                observation.noise, *jax.device_get(self._hidden(diffusive, grid, steps))
            )
        mean_field = MeanField(None, [[], [], []])
        if self.coefficients.summary_size:
            mean_field = self._mean_field(diffusive, observation, grid, max(steps // 2, 1))
        widening = (_VAGUE if self.is_linear else _VAGUE_IF_NONLINEAR) if vague else 1
        return (
            self.marks.setting(theta),
            mean_field,
            observation._replace(cov=widening * observation.cov),
        )

    def terms(self, surroundings: Any, resolution: Resolution, after: Any = None) -> Terms:
        """The terms of the real tracks, or of those that `bootstrap` made."""
        moves = self._moves if after is None else self._moves._replace(after=after)
        steps, pieces = resolution
        terms = self._terms(*surroundings, moves, steps)
        if pieces:
            logs = self._sums(pieces, *surroundings[:2], moves, max(steps // pieces, 1))
            terms = terms._replace(log=np.where(np.isfinite(logs), logs, terms.log))
        return Terms(*map(self.by_move, terms))

    def bootstrap(self, surroundings: Any, steps: int, seed: np.ndarray) -> Array:
        theta = surroundings[0].theta
        rules = jax.device_get(self.coefficients.rules(theta)) if self.marks.parts else {}
        rules = {k: (nodes, weights.cumsum()) for k, (nodes, weights) in rules.items()}
        return self._bootstrap(rules, *surroundings, self._moves, steps, seed)

    def starts(self, after: Any) -> np.ndarray | None:
        """Where the counted moves of bootstrapped tracks began, or None if at the real ones."""
        if not self.has_latent_state:
            return None
        real = self.points.values[:, self.points.ends - 1]
        own = np.nan_to_num(np.roll(self.by_move(after), 1, -1))
        return np.where(self.by_move(self._moves.fresh), real, own)[:, self.counted]

    def warm_up(self, theta: np.ndarray, pieces: int, *, bootstraps: bool) -> None:
        """Compile the programs side by side, with the sum over paths of so many pieces, if any."""
        d, grid, noise = self.points.dim, self._grid, np.ones(len(self.points.observed))
        observation, mean_field = (
            ObservationModel(noise, np.zeros(d), np.zeros((d, d))),
            MeanField(None, [[], [], []]),
        )
        diffusive, setting = self._joint.marks.setting(theta), self.marks.setting(theta)
        if self.coefficients.summary_size:
            mean_field = MeanField(
                grid.edges, [self.coefficients.blank_summary(len(grid.edges) - 1)] * 3
            )
        jobs: list[Callable[[], object]] = []
        if pieces:
            jobs.append(partial(self._sums, pieces, setting, mean_field, self._moves, 0))
        jobs.append(partial(self._terms, setting, mean_field, observation, self._moves, 0))
        if bootstraps:
            jobs.append(
                partial(
                    self.bootstrap, (setting, mean_field, observation), -1, np.zeros(4, np.uint32)
                )
            )
        if self.coefficients.summary_size:
            jobs.append(partial(self._mean_field, diffusive, observation, grid, 0))
        if self.points.hidden:
            jobs.append(partial(self._hidden, diffusive, grid, 0))
        thread_map(lambda job: job(), jobs)

    def by_move(self, values: Any) -> np.ndarray:
        rows = np.moveaxis(np.asarray(values), 0, -2)
        return rows.reshape(*rows.shape[:-2], -1).take(self._place, axis=-1)

    def _all_terms(
        self,
        setting: Setting,
        mean_field: MeanField,
        observation: ObservationModel,
        moves: Any,
        steps: ArrayLike,
    ) -> Any:
        return self._filter.terms(
            self._flow, mean_field.locator(setting), observation, moves, steps
        )

    def _paths(
        self, pieces: int, setting: Setting, mean_field: MeanField, moves: Any, steps: ArrayLike
    ) -> Array:
        return log_densities(self._flow, mean_field.locator(setting), moves, pieces, steps)

    def _mean_field_of(
        self, setting: Setting, observation: ObservationModel, grid: TrackGrid, steps: ArrayLike
    ) -> MeanField:
        return mean_field_of(self._joint, self._filter, setting, observation, grid, steps)

    def _hidden_law(
        self, setting: Setting, grid: TrackGrid, steps: ArrayLike
    ) -> tuple[Array, Array]:
        return hidden_law(self._joint, self._filter, setting, grid, self._gap, steps)

    def _bootstrap_tracks(
        self,
        rules: Any,
        setting: Setting,
        mean_field: MeanField,
        observation: ObservationModel,
        moves: Any,
        steps: ArrayLike,
        seed: Array,
    ) -> Array:
        key = jax.random.wrap_key_data(seed, impl="rbg")
        return bootstrap_tracks(
            self._flow,
            self._filter,
            mean_field.locator(setting),
            rules,
            observation,
            moves,
            steps,
            key,
        )


def _first_points(points: TrackPoints) -> TrackGrid:
    """A grid of some tracks' first points, which is all that a model without a mean field needs."""
    firsts, edges = points.firsts[:_FEW_TRACKS], np.array([points.t.min(), points.t.max()])
    starts = (
        points.values[:, firsts],
        points.track[firsts].astype(np.int32),
        np.zeros((points.dim, len(firsts))),
    )
    return TrackGrid(edges, points.t[None, firsts], None, None, None, *starts)
