"""Values of the user's functions, which tell whether a checkpoint is of this run.

Unlike their text or their compiled form, values outlast a new comment, device count or version of
JAX. They are taken where the run has been and are compared with their own size, so no unit enters.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import DTypeLike

from mvjax._base.numerics import ulp_of
from mvjax._base.trees import is_parameter, subsample
from mvjax._compiler.rewrites import without_effects
from mvjax._compiler.runtime import filter_jit
from mvjax._equation.measure import Measure, for_first_particle
from mvjax._equation.model import Model, SampleMeasure
from mvjax._files.storage.hosts import on_host
from mvjax._solver.loop import Observer, Problem, saved_value
from mvjax._solver.noise import Counter, Purpose, Stream, draw
from mvjax._solver.step import State, functionals_of, past_tracker_of

_POINTS, _MARKS, _TIMES, _OBSERVED = 16, 16, 7, 64
_MOST_NUMBERS = 512  # Of one array.

Prints = dict[str, list[Any]]  # For each name, arrays with a tolerance for each entry.


def few_particles(problem: Problem, state: State) -> np.ndarray:
    """A few particles of the first replica."""
    points = on_host(_sample(problem, state))
    return points if len(points) > 1 else np.concatenate([points, points])


@filter_jit
def _sample(problem: Problem, state: State) -> Array:
    x = saved_value(problem, state, 0.0, None)
    return subsample(x[0] if problem.layout.leading else x, _POINTS)


def of_start(problem: Problem, state: State, points: np.ndarray, t0: float) -> Prints:
    """The fingerprint of the particles at t0, of which `points` are a few, and of their past."""
    summary = jax.tree.map(on_host, saved_value(problem, state, 0.0, _summary))
    mean, spread = (np.ravel(a) for a in summary)
    share = _share(spread.dtype)
    slack = share * spread + 64 * np.spacing(np.abs(mean) + spread)
    each = share * spread.reshape(-1, *points.shape[1:])[0] + 8 * np.spacing(np.abs(points))
    prints = {"x0": [*(_entry(a, slack) for a in (mean, spread)), _entry(points, each)]}
    if (past := past_tracker_of(problem.trackers)) is None:
        return prints
    delays = np.array([*past.longest.values()])
    times = t0 - delays.max() * np.linspace(0, 1, _TIMES, dtype=points.dtype)
    before = points if past.history is None else on_host(_history(problem, times, points))
    slack = share * (np.abs(before) + np.ptp(before))
    return prints | {
        "a delay": [_entry(delays, share * delays)],
        "history": [_entry(before, slack)],
    }


@filter_jit
def _history(problem: Problem, times: Any, points: Any) -> Array:
    at = functools.partial(past_tracker_of(problem.trackers).history.at, problem.model)  # type: ignore[union-attr]
    return jax.vmap(jax.vmap(at, (None, 0)), (0, None))(times, points)


def _summary(t: Array, mu: Measure) -> Any:
    return mu.mean(), jnp.sqrt(mu.var())


def of_code(
    problem: Problem, observe: Observer | None, clouds: Any, t0: float, t1: float
) -> Prints:
    """The fingerprints of the equation and the observer on small `clouds`, from t0 to t1."""
    dtype = problem.layout.dtype
    clouds = np.asarray(clouds, dtype)
    # By the golden ratio, so that they keep step with no period.
    shares = np.append(np.arange(_TIMES - 1) * 0.618 % 1, 1)
    times = (t0 + (t1 - t0) * shares).astype(dtype)
    found = jax.tree.map(on_host, _values(problem, observe, clouds, times))
    return {name: [*map(_judged, jax.tree.leaves(tree))] for name, tree in found.items()}


def _judged(values: np.ndarray) -> dict[str, Any]:
    """An entry whose tolerance is how much the values change at inputs that are a few floats off.

    The first axis holds the values, and then those at the other inputs.
    """
    if np.iscomplexobj(values):
        values = np.stack([values.real, values.imag], axis=-1)
    share, values = _share(values.dtype), values.astype(float)
    with np.errstate(invalid="ignore"):
        change = np.nan_to_num(np.abs(values[1:] - values[0]), posinf=0).max(axis=0)
    return _entry(values[0], share * np.abs(np.nan_to_num(values[0])) + 2 * change)


def _share(dtype: DTypeLike) -> float:
    return 1e-11 if dtype == np.float64 else 1e-5


def _entry(values: np.ndarray, slack: np.ndarray) -> dict[str, Any]:
    chosen = np.unique(np.linspace(0, values.size - 1, min(values.size, _MOST_NUMBERS)).astype(int))
    kept = (np.asarray(a, float).ravel()[chosen].tolist() for a in (values, slack))
    return dict(zip(("values", "slack"), kept, strict=True)) | {"shape": list(values.shape)}


@filter_jit
@without_effects
def _values(problem: Problem, observe: Observer | None, clouds: Array, times: Array) -> Any:
    layout, dynamics = problem.layout, problem.coefficients().dynamics
    jumps, stream = dynamics.jumps, Stream(*np.zeros(2, np.uint32))
    functionals = functionals_of(problem.trackers)
    first = Counter(np.uint32(0), np.arange(_MARKS, dtype=np.uint32))
    # The draws of a start are the same in every release.
    marks = [
        draw(s.marks, stream, Purpose.INITIAL, first, Counter.of(0), layout.dtype).T
        for s in jumps.sources
    ]

    def at(item: tuple[Array, Array]) -> Any:
        t, points = item
        mu = for_first_particle(_Whole(points, layout.n, problem.model))

        def equation(k: Array, x: Array) -> Any:
            sizes = [jumps.size(j, t, x, mu, z[k % _MARKS]) for j, z in enumerate(marks)]
            box = dynamics.box(mu)
            walls = [(side.level, box.landing(side.wall, x.ravel())) for side in box.sides]
            followed = functionals and functionals.at(problem.model, t, x, mu)
            rate = dynamics.feynman_kac_rate(t, x, mu) if problem.info.has_weights else None
            return (dynamics.all_coefficients(t, x, mu), sizes, walls, rate), followed

        seen = observe and jax.tree.map(
            lambda a: subsample(jnp.ravel(jnp.asarray(a)), _OBSERVED), observe(t, mu)
        )
        return jax.vmap(equation)(jnp.arange(len(points)), points), seen

    signs = np.stack([np.zeros(clouds.shape), np.ones(clouds.shape), _alternating(clouds.shape)])
    nudged = clouds + (4 * signs).astype(clouds.dtype) * ulp_of(clouds)
    index = np.indices((len(nudged), len(clouds), len(times))).reshape(3, -1)
    ts = times[index[2]] + (index[0] == 1) * ulp_of(times[index[2]])
    found = jax.lax.map(at, (ts, nudged[index[0], index[1]]))
    (equation, followed), seen = jax.tree.map(lambda a: a.reshape(len(nudged), -1), found)
    laws = [a for a in jax.tree.leaves([s.measure for s in jumps.sources]) if is_parameter(a)]
    noise = [jnp.stack([a, a + 16 * ulp_of(jnp.abs(a).max() * 1.0)]) for a in (*laws, *marks)]
    prints = {"the Lévy measure": noise, "the model's equation": equation, "observe": seen}
    return prints | {"a functional": followed}


class _Whole(SampleMeasure):
    """A sample measure that does honour `method`, whose settings are part of the equation."""

    def __init__(self, points: Array, whole: int, model: Model) -> None:
        super().__init__(points, whole, model, tame=Partial(_by_growth), partners=Partial(_in_turn))

    def convolve(self, kernel: Any, x: Any, **options: Any) -> Any:
        return Measure.convolve(self, kernel, x, **options)


def _by_growth(force: Any, r: Array, growth: Any) -> Array:
    return force(r) * (1 + growth)


def _in_turn(particle: Array, count: int) -> Array:
    return (jnp.arange(count) > 0).astype(jnp.int32)


def _alternating(shape: tuple[int, ...]) -> np.ndarray:
    return np.random.default_rng(0).choice([-1, 1], shape)


def changed(stored: Prints, current: Prints) -> list[str]:
    """The names whose values differ by more than rounding."""

    def agree(a: dict[str, Any], b: dict[str, Any]) -> bool:
        slack = np.add(a["slack"], b["slack"]) if a["shape"] == b["shape"] else None
        return slack is not None and np.allclose(a["values"], b["values"], 0, slack, equal_nan=True)

    return [
        f"{name} has changed"
        for name, entries in stored.items()
        if len(entries) != len(current.get(name, ())) or not all(map(agree, entries, current[name]))
    ]
