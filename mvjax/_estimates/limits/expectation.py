"""`expectation`: check the arguments, search, and report what was found."""

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import PyTree

from mvjax._base.checks import check_positive
from mvjax._base.errors import warn_of_accuracy
from mvjax._base.progress import progress_bar
from mvjax._base.settings import with_engine_settings
from mvjax._compiler.usercode import refreshing_trace_keys
from mvjax._equation.model import Functional, Functionals, Model, flat_observer
from mvjax._estimates.limits.arguments import Tolerance, observer_or_default
from mvjax._estimates.limits.bumps import bumps_for
from mvjax._estimates.limits.derivatives import BumpedSystems
from mvjax._estimates.limits.expectation_result import Expectation
from mvjax._estimates.limits.question import Answer, Question
from mvjax._estimates.limits.rare_jumps import Exposure, error_of_rare_jumps
from mvjax._estimates.studies import shaped_like
from mvjax._solver.loop import Observer
from mvjax._solver.step import Scheme

_ZERO_FIX = (
    "The value may be 0, so pass an atol too. If it counts a rare event, use mv.probability."
)


@with_engine_settings
@refreshing_trace_keys()
def expectation(
    model: Model,
    x0: PyTree,
    observe: Observer | None = None,
    *,
    t1: float,
    key: Array,
    atol: PyTree = None,
    rtol: float | None = None,
    budget: float = 120.0,
    t0: float = 0.0,
    progress: bool = False,
    scheme: Scheme | None = None,
    functionals: Mapping[str, Functional] | None = None,
    history: Callable[..., PyTree] | None = None,
    wrt: Sequence[str] = (),
) -> Expectation:
    """Find `observe` at `t1` in the limit of dt → 0 and N → ∞, choosing the steps and the sizes.

    Args:
        model: The equation. With common noise, the result is the mean over that noise.
        x0: A law to start from.
        observe: As in `solve`. It may return any pytree, and be nonlinear in the law. The
            default gives the mean and the variance.
        t1: The final time.
        key: A JAX key. It fixes the result, unless the budget ends.
        atol: The error to accept, in the units of `observe`: one number, or a pytree like its
            result. With neither tolerance it is 0.001.
        rtol: The same as a share of each value. With both, the error may be their sum.
        budget: The seconds after which to stop. A first estimate may take 3, and its compiling.
        t0: The start time.
        progress: Whether to draw a progress bar.
        scheme: The default is `TamedWeak2` where it applies. For a stiff model pass
            `mv.SemiImplicit()`.
        functionals: As in `solve`. The default `observe` is then that of `mu.functionals`.
        history: As in `solve`.
        wrt: Fields in which to find derivatives too, to the same tolerance. "x0" or "x0.scale"
            names those of the start. Each number in them costs four more runs for every one.

    Returns:
        The value, a 95% bound on its error with the parts of that, and what was spent.

    Raises:
        TypeError: If `x0` is not a law, or the call is under `jit`, `vmap` or `grad`.
        ValueError: If the model or `observe` fixes N, as a graph does, or `wrt` names no field.
        ConvergenceError: If there is no value at all after the budget and at least a minute.
        SimulationError: If the particles or `observe` are not finite, however short the step.

    Warns:
        AccuracyWarning: If the tolerance is not met, or the bound leaves something out.

    Examples:
        >>> result = mv.expectation(model, law, lambda t, mu: mu.var(), t1=1, key=key, atol=5e-3)
        >>> bool(result.error <= 5e-3)
        True
        >>> result = mv.expectation(model, law, t1=1, key=key, atol=0.01, wrt=["sigma"])
        >>> bool(result.gradient["sigma"]["var"] > result.gradient_error["sigma"]["var"])
        True
    """
    began = time.monotonic()
    question = Question.of("expectation", model, x0, t0, t1, key)
    observe = observer_or_default(observe, of_functionals=bool(functionals))
    accepted, deadline = Tolerance(atol, rtol), began + check_positive("budget", budget)
    bumps = bumps_for(wrt, question.model, question.x0)
    followed = Functionals.of(functionals, question.model, question.frame)
    observe = flat_observer(observe, question.tree, followed)
    systems = question.systems(observe, scheme, followed, history)
    with progress_bar("Expectation", 1.0, progress) as show:
        systems = BumpedSystems.of(systems, bumps) if bumps else systems
        answer = Answer.of(systems, accepted, deadline, show)
        show(1.0)

    # The first row has the values, and each other one a derivative.
    systems = answer.search.systems
    rows, parts = systems.reported(answer.estimate, answer.levels.steps[-1])
    tolerance = np.array([accepted(systems.template, row) for row in rows])
    error = np.sum([*parts.values()], axis=0)
    if (error > tolerance).any():
        flat = {name: part.ravel() for name, part in parts.items()}
        warn_of_accuracy(answer.shortfall(rows.ravel(), flat, tolerance.ravel(), budget, _ZERO_FIX))
    if np.isfinite(error).all():
        _warn_of_other_errors(answer, rows[0], error[0])
        missed = _rare_jumps(answer, error[0])
        parts["sampling"][0] += missed
        error[0] += missed
    derivatives: dict[str, Any] = {}
    if isinstance(systems, BumpedSystems):
        derivatives["gradient"], derivatives["gradient_error"] = map(
            systems.by_name, (rows[1:], error[1:])
        )
    return Expectation(
        value=shaped_like(systems.template, rows[0]),
        error=shaped_like(systems.template, error[0]),
        error_parts={k: shaped_like(systems.template, parts[k][0]) for k in answer.estimate.parts},
        converged=bool((error <= tolerance).all()),
        **derivatives,
        **answer.facts(began),
    )


def _warn_of_other_errors(answer: Answer, value: np.ndarray, error: np.ndarray) -> None:
    answer.warn_of_other_errors()
    answer.warn_of_outliers(
        slice(len(value)),
        "If it counts a rare event, use mv.probability. If the tails are heavy, lower the "
        "tolerance, or observe a bounded function or a quantile.",
    )
    is_random = np.ptp(answer.search.systems.cloud, axis=0).any()
    if is_random and ((value == 0) & (error == 0)).any():
        unseen = 3 / answer.main_particles
        warn_of_accuracy(
            "A number was 0 in every system, so its error is given as 0. If it counts a rare "
            f"event, its chance may be up to {unseen:.0e}. Use mv.probability for it, or leave "
            "that number out."
        )


def _rare_jumps(answer: Answer, error: np.ndarray) -> np.ndarray:
    systems, main = answer.search.systems, answer.levels.main
    t0, t1 = systems.span
    exposure = Exposure(t1, t1 - t0, answer.search.moments[main].count * (t1 - t0), main.n)
    return error_of_rare_jumps(systems.model, systems.observe, systems.cloud, exposure, error)
