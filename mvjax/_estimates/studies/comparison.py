"""Several schemes on one model: the error that each reaches, and the time that it takes."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import PyTree

from mvjax._base.drawable import Drawable
from mvjax._base.errors import SimulationError, UnsupportedError
from mvjax._base.settings import with_engine_settings
from mvjax._compiler.usercode import only_called_directly
from mvjax._equation.laws import particle_shape
from mvjax._equation.model import Model, flattened
from mvjax._estimates.studies.convergence import (
    Convergence,
    checked_sizes,
    exact_row,
    length,
    study_of,
)
from mvjax._estimates.studies.pairing import (
    check_resolution,
    finer_step,
    rounding_floor,
    squared_gaps,
)
from mvjax._estimates.studies.replication import as_rows, replicated
from mvjax._solver.frontend import Solution, solve
from mvjax._solver.loop import Observer
from mvjax._solver.monitors import collecting, measuring_step_error
from mvjax._solver.schemes import TamedMilstein, accurate_scheme, weak_order
from mvjax._solver.step import Scheme, check_scheme

_TURNS = 3  # Each time is the least of so many.


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Comparison(Drawable):
    """Errors and times of several schemes. The dicts go by the schemes' names.

    Attributes:
        quantity: What the errors are, in words.
        dts: The steps.
        studies: Each scheme's error at each step, with its standard error and its slope. The
            error is infinite where a run blew up.
        seconds: The time of one compiled run of one system, at each step.
    """

    quantity: str
    dts: np.ndarray
    studies: dict[str, Convergence]
    seconds: dict[str, np.ndarray]

    def __repr__(self) -> str:
        lines = [f"Comparison of the {self.quantity}"]
        for name, study in self.studies.items():
            lines.append(f"  {name}: slope {study.slope:.2f}")
            rows = zip(self.dts, study.error, study.stderr, self.seconds[name], strict=True)
            lines += ["    dt={:<11g} {:.2e} ± {:.0e} in {:.2g} s".format(*row) for row in rows]
        return "\n".join(lines)


@with_engine_settings
@only_called_directly
def compare_schemes(
    model: Model,
    x0: PyTree,
    schemes: Sequence[Scheme] | Mapping[str, Scheme],
    *,
    t1: float,
    dts: Sequence[float],
    key: Array,
    n: int | None = None,
    observe: Observer | None = None,
    exact: Any = None,
    replicas: int = 8,
    reference: Scheme | None = None,
    reference_dt: float | None = None,
) -> Comparison:
    """Measure each scheme's error and time at each step, against one reference on shared noise.

    Args:
        model: The equation.
        x0: Particles, or a law together with `n`.
        schemes: A list, or a dict by the names to show.
        t1: The time at which the errors are taken.
        dts: The steps to judge. `reference_dt` must divide them.
        key: A JAX key.
        n: The number of particles. Take enough that a run lasts well over 5 ms.
        observe: As in `solve`. With it the error is weak, and without it the paths' mean square.
        exact: The true value of `observe`, if you know it. It replaces the reference run.
        replicas: The independent systems that give the standard errors.
        reference: The scheme taken as exact. The default is `TamedMilstein` for paths and
            `TamedWeak2` for `observe`, where they apply.
        reference_dt: Its step. The default is `min(dts) / 8`.

    Returns:
        The errors and the times. Its `plot()` draws one against the other.

    Raises:
        ValueError: If a scheme refuses the model, or `exact` does not match `observe`.
        SimulationError: If the reference run fails.

    Examples:
        >>> schemes, dts = [mv.TamedEuler(), mv.TamedMilstein()], [2**-4, 2**-5]
        >>> race = mv.compare_schemes(model, law, schemes, n=500, t1=1, dts=dts, key=key)
        >>> list(race.seconds)
        ['TamedEuler', 'TamedMilstein']
    """
    model, x0, observe, _ = flattened(model, x0, observe)
    named, steps = _named(schemes), checked_sizes("dts", dts)
    if exact is not None and observe is None:
        raise ValueError("exact is the true value of observe. Pass observe too.")
    fine: Any = finer_step(steps, reference_dt, 8) if exact is None else None

    def simulate(scheme: Scheme, dt: Any, **options: Any) -> Solution:
        return solve(model, x0, t1=t1, dt=dt, n=n, scheme=scheme, observe=observe, **options)

    @measuring_step_error()
    def run(key: Array, count: int) -> np.ndarray:
        def ending(scheme: Scheme, dt: ArrayLike, throw: bool = True) -> np.ndarray:
            sol = simulate(scheme, dt, key=key, replicas=count, noise_dt=fine, throw=throw)
            if not sol.ok and np.isfinite(sol.final).all():
                return ending(scheme, dt)  # That was no blow-up, so let it raise.
            if observe is None:
                return np.reshape(sol.final, (count, sol.settings.n, -1))
            return as_rows(sol.observed, count).astype(float) * (1 if sol.ok else np.nan)

        def errors(scheme: Scheme, dt: float) -> np.ndarray:
            with collecting():  # What it would warn of is what is being measured.
                seen = ending(scheme, dt, throw=False)
            if observe is None:
                return squared_gaps(seen, truth).mean(axis=1, keepdims=True)
            return seen - (truth if exact is None else exact_row(exact, seen.shape[-1]))

        if exact is None:
            truth = _reference(model, x0, reference, observe, lambda scheme: ending(scheme, fine))
            floors.append(0.0 if observe else rounding_floor(truth, t1 / fine))
        table = np.array([[errors(scheme, dt) for dt in steps] for scheme in named.values()])
        return np.moveaxis(table, 2, 0)

    floors: list[float] = []
    quantity = f"{'mean-square' if observe is None else 'weak'} error at t = {t1:g}"
    studies = {}
    with np.errstate(invalid="ignore", over="ignore"):
        samples = replicated(run, key, replicas)
        for k, (name, scheme) in enumerate(named.items()):
            power = 2 * scheme.strong_order if observe is None else weak_order(scheme, model)
            study = study_of(
                quantity, "dt", steps, samples[:, k], length, steps**power, f"Δ^{power:g}"
            )
            error = np.where(np.isnan(study.error), np.inf, study.error)
            studies[name] = dataclasses.replace(study, error=error)
    check_resolution(np.array([s.error for s in studies.values()]), max(floors, default=0))
    with collecting(), measuring_step_error():
        seconds = _timed(lambda s, dt: simulate(s, dt, key=key, throw=False), named, steps)
    return Comparison(quantity, steps, studies, seconds)


def _named(schemes: Any) -> dict[str, Scheme]:
    if isinstance(schemes, Mapping) and schemes:
        return {str(name): check_scheme(scheme) for name, scheme in schemes.items()}
    if not isinstance(schemes, list | tuple) or not schemes:
        raise TypeError(f"schemes={schemes!r}. Pass a list, such as [mv.Euler(), mv.TamedEuler()].")
    named = {type(check_scheme(scheme)).__name__: scheme for scheme in schemes}
    if len(named) < len(schemes):
        raise ValueError("Two schemes have the same name. Pass a dict, with a name for each.")
    return named


def _reference(model: Model, x0: PyTree, chosen: Any, observe: Any, run: Callable[..., Any]) -> Any:
    if chosen is None and observe is None:
        with contextlib.suppress(UnsupportedError, SimulationError):  # Its noise may not commute.
            return run(TamedMilstein())
    return run(accurate_scheme(model, particle_shape(x0), chosen))


def _timed(
    simulate: Callable[..., Solution], named: dict[str, Scheme], steps: np.ndarray
) -> dict[str, np.ndarray]:
    """The schemes take turns, so that a busy machine slows all alike. The first turn compiles."""

    def once(scheme: Scheme, dt: float) -> float:
        began = time.perf_counter()
        jax.block_until_ready(simulate(scheme, dt))
        return time.perf_counter() - began

    turns = [[[once(s, dt) for dt in steps] for s in named.values()] for _ in range(_TURNS)]
    return dict(zip(named, np.min(turns, axis=0), strict=True))
