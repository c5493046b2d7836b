"""Compare runs that share their noise, particle by particle."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import PyTree

from mvjax._base.checks import check_count, check_positive
from mvjax._base.errors import UnsupportedError, warn_of_accuracy
from mvjax._equation.laws import is_law
from mvjax._equation.measure import SELECTION
from mvjax._equation.model import Model
from mvjax._solver.frontend import restart_state, saved_particles, solve
from mvjax._solver.monitors import USE_FLOAT64

_TIMES_AT_ONCE = 16


def clouds_at(
    model: Model, x0: PyTree, ts: np.ndarray, *, paired: Any = True, **options: Any
) -> Iterator[np.ndarray]:
    """The `(R, N, d)` particles at each time, with only a few times in memory."""
    for start in range(0, len(ts), _TIMES_AT_ONCE):
        times = ts[start : start + _TIMES_AT_ONCE]
        x0 = solve(model, x0, t1=times[-1], save_at=times, **options)
        if paired and SELECTION in restart_state(x0).carried.per_system:
            raise UnsupportedError(
                "This study compares two runs particle by particle, and selection copies other "
                "particles in each. Use mv.weak_error or mv.expectation, which compare laws."
            )
        xs = np.asarray(saved_particles(x0))
        yield from xs.reshape(*xs.shape[:3], -1).swapaxes(0, 1)


def squared_gaps(x: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """`(R, N)` squared distances to the reference's particles of the same index."""
    return np.square(x - reference[:, : x.shape[1]], dtype=float).sum(axis=-1)


def rounding_floor(reference: np.ndarray, steps: float) -> float:
    """The mean square that rounding can add to paths in so many steps, if none is forgotten."""
    return float(steps * np.square(np.spacing(reference[0]), dtype=float).sum(axis=-1).mean() / 12)


def check_resolution(error: np.ndarray, floor: float) -> None:
    """Warn if the smallest of a study's mean-square errors may be mostly rounding."""
    if 0 < (least := error.min()) < 10 * floor:
        warn_of_accuracy(
            f"The study's smallest error is {least:.1e}, and rounding may add {floor:.1e}. "
            f"{USE_FLOAT64} Or measure x from a nearer origin."
        )


def first_particles(x0: PyTree, n: int) -> dict[str, Any]:
    """The arguments that start `solve` from the first n particles of a law or a cloud."""
    if is_law(x0):
        return {"x0": x0, "n": n}
    if n > len(x0):
        raise ValueError(f"x0 has {len(x0)} particles, but the study needs {n}. Pass a law.")
    return {"x0": x0[:n]}


def times_on_grid(t1: float, dt: float, most: int) -> np.ndarray:
    """At most `most` evenly spaced multiples of dt after 0, and t1 itself."""
    steps = int(np.ceil(check_positive("t1", t1) / check_positive("dt", dt) - 1e-9))
    stride = -(-steps // check_count("times", most))
    return np.append(np.arange(0, steps, stride) * dt, t1)


def finer_step(dts: Any, reference_dt: float | None, factor: int) -> float:
    """The reference's step, checked against those that it judges."""
    smallest = float(np.min(check_positive("dt", dts)))
    if reference_dt is not None and reference_dt >= smallest:
        raise ValueError(
            f"reference_dt={reference_dt} is not below dt={smallest}. Choose a step that "
            f"divides every dt, such as {smallest / factor}."
        )
    return smallest / factor if reference_dt is None else reference_dt


def larger_size(x0: PyTree, ns: Any, reference_n: int | None) -> int:
    """The reference's number of particles, checked against those that it judges."""
    largest = int(np.max(ns))
    if reference_n is None:
        reference_n = 16 * largest if is_law(x0) else len(x0)
    if check_count("reference_n", reference_n) <= largest:
        raise ValueError(
            f"The reference has {reference_n} particles, no more than n={largest}. Give it more."
        )
    return int(reference_n)
