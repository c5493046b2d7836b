"""`expectation`: check the arguments, choose the first levels, and report what the search found."""

import time
from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from mvjax._base.checks import check_positive, is_traced
from mvjax._base.errors import warn_of_accuracy
from mvjax._base.progress import progress_bar
from mvjax._base.settings import with_engine_settings
from mvjax._compiler.runtime import at_top_level
from mvjax._compiler.usercode import refreshing_trace_keys
from mvjax._equation.laws import check_law, particle_shape
from mvjax._equation.measure import CellList
from mvjax._equation.model import (
    Frame,
    Functional,
    Functionals,
    History,
    Model,
    ModelInfo,
    check_model,
    flat_observer,
    flattened,
    particle_params_of,
    with_float_fields,
)
from mvjax._estimates.limits.arguments import Tolerance, observer_or_default
from mvjax._estimates.limits.estimate import Estimate
from mvjax._estimates.limits.expectation_result import Expectation
from mvjax._estimates.limits.level_search import BetterGraded, LevelSearch
from mvjax._estimates.limits.levels import FEWEST_LEVELS, Levels
from mvjax._estimates.limits.rare_jumps import Exposure, error_of_rare_jumps
from mvjax._estimates.limits.scatter import check_scatter
from mvjax._estimates.limits.systems import Systems
from mvjax._estimates.studies import shaped_like
from mvjax._solver.loop import Grid, Observer, UserObserver, findings_on_cloud
from mvjax._solver.monitors import USE_FLOAT64, report, shrinks_with_dt
from mvjax._solver.noise import key_words
from mvjax._solver.schemes import accurate_scheme, weak_order
from mvjax._solver.step import Scheme

# The first sizes: few if pairs are summed or the noise is common, and otherwise many.
_FEW, _MANY = (8, 32, 256), (2**9, 2**15)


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

    Returns:
        The value, a 95% bound on its error with the parts of that, and what was spent.

    Raises:
        TypeError: If `x0` is not a law, or the call is under `jit`, `vmap` or `grad`.
        ValueError: If the model or `observe` fixes N, as a graph does.
        ConvergenceError: If there is no value at all after the budget and at least a minute.
        SimulationError: If the particles or `observe` are not finite, however short the step.

    Warns:
        AccuracyWarning: If the tolerance is not met, or the bound leaves something out.

    Examples:
        >>> result = mv.expectation(model, law, lambda t, mu: mu.var(), t1=1, key=key, atol=5e-3)
        >>> bool(result.error <= 5e-3)
        True
    """
    began = time.monotonic()
    check_model(model)
    model, x0, _, tree = flattened(with_float_fields(model), x0)
    observe = observer_or_default(observe, of_functionals=bool(functionals))
    check_law(x0)
    if not at_top_level() or is_traced((model, x0, key)):
        raise TypeError(
            "expectation chooses its runs as it goes, so it cannot work under jit, vmap or grad. "
            "Call it directly, and pass its dt and n to mv.solve."
        )
    span = Grid.of(t0, t1, 1.0, None)
    if span.t1 == span.t0:
        raise ValueError(f"t1={t1} leaves no time to simulate. Choose t1 > t0.")
    accepted = Tolerance(atol, rtol)
    deadline = began + check_positive("budget", budget)
    frame = Frame(particle_shape(x0), jnp.result_type(float))
    followed, earlier = Functionals.of(functionals, model, frame), History.of(history, model, frame)
    observe = flat_observer(observe, tree, followed)
    systems = _systems(model, scheme, x0, observe, span, key_words(key), followed, earlier)

    def tolerance(value: np.ndarray) -> np.ndarray:
        return accepted(systems.template, value)

    with progress_bar("Expectation", 1.0, progress) as show:
        try:
            search = LevelSearch(systems, tolerance, deadline, show)
            levels, estimate = search.run(_first_levels(systems))
        except BetterGraded:
            systems = systems.graded or systems
            search = LevelSearch(systems, tolerance, deadline, show)
            levels, estimate = search.run(_first_levels(systems))
        show(1.0)
    if (estimate.error > tolerance(estimate.value)).any():
        warn_of_accuracy(_shortfall(search, estimate, budget))
    if np.isfinite(estimate.error).all():
        _warn_of_other_errors(search, levels, estimate)
        estimate.parts["sampling"] += _rare_jumps(search, levels, estimate)
    counts = [(stats.count, difference.runs()) for difference, stats in search.moments.items()]
    return Expectation(
        value=shaped_like(systems.template, estimate.value),
        error=shaped_like(systems.template, estimate.error),
        error_parts={k: shaped_like(systems.template, v) for k, v in estimate.parts.items()},
        converged=bool((estimate.error <= tolerance(estimate.value)).all()),
        scheme=type(systems.scheme).__name__,
        dt=min(piece.dt_at(levels.steps[-1]) for piece in systems.pieces),
        n=levels.sizes[-1],
        systems=sum(count * len(runs) for count, runs in counts),
        particle_steps=sum(
            count * n * systems.steps_taken(steps) for count, runs in counts for _, n, steps in runs
        ),
        seconds=time.monotonic() - began,
    )


def _systems(
    model: Model,
    scheme: Scheme | None,
    x0: PyTree,
    observe: Observer,
    span: Grid,
    words: Array,
    functionals: Functionals | None,
    history: History | None,
) -> Systems:
    shape = particle_shape(x0)
    info, fields = ModelInfo.of(model, shape), particle_params_of(model).values()
    info = functionals.joined_to(info) if functionals else info
    if "neighbours" in info.measure.calls or any(field.law is None for field in fields):
        raise ValueError(
            "expectation lets N grow, but a graph or an array in mv.PerParticle fixes it. Give "
            "PerParticle a law, such as mv.Discrete(values), or run mv.solve with replicas=."
        )
    observer = UserObserver(observe, Frame(shape, jnp.result_type(float)), model)
    info.signals.check_covers(span.t0, span.t1)
    observer.signals.check_covers(span.t1, span.t1, "observe")
    # N grows in a fixed space, so a cell list costs O(N²) too.
    pairs = any(use.sums_over_pairs or use.uses(CellList) for use in (info.measure, observer.use))
    scheme, times = accurate_scheme(model, shape, scheme, info), (span.t0, span.t1)
    return Systems(model, info, scheme, x0, observe, times, words, pairs, functionals, history)


def _first_levels(systems: Systems) -> Levels:
    steps = tuple(systems.fewest_steps() * 2**k for k in range(FEWEST_LEVELS))
    many = tuple(max(n // systems.thrift, 16) for n in _MANY)
    sizes = _FEW if systems.pairs or systems.common else many
    return Levels(
        steps,
        steps[0],
        sizes,
        systems.common,
        weak_order(systems.scheme, systems.model, systems.info),
    )


def _warn_of_other_errors(search: LevelSearch, levels: Levels, estimate: Estimate) -> None:
    """Warn of the errors that neither a shorter step nor more particles would show."""
    systems, steps = search.systems, levels.steps[-1]
    cloud = systems.cloud[:2048]
    found = findings_on_cloud(
        systems.model, systems.scheme, cloud, *systems.span, systems.dt(steps), systems.observe
    )
    report(finding for finding in found if not shrinks_with_dt(finding))
    if not systems.common:
        check_scatter(*(systems.finals[n][1] for n in (levels.sizes[0], levels.sizes[-1])))
    main = search.moments[levels.main]
    if main.count >= 64 and (share := main.largest_share.max()) > 0.5:
        warn_of_accuracy(
            f"One of {main.count} systems holds {share:.0%} of a number's variance, so its error "
            "cannot be trusted. The event is rare, or the tails are heavy: lower the tolerance, or "
            "observe a bounded function or a quantile."
        )
    if np.ptp(cloud, axis=0).any() and ((estimate.value == 0) & (estimate.error == 0)).any():
        warn_of_accuracy(
            "A number was 0 in every system, so its error is given as 0. If it counts a rare "
            f"event, its chance may be up to {3 / (main.count * levels.main.n):.0e}. "
            "Observe a likelier event, or leave that number out."
        )


def _rare_jumps(search: LevelSearch, levels: Levels, estimate: Estimate) -> np.ndarray:
    systems, count = search.systems, search.moments[levels.main].count
    t0, t1 = systems.span
    exposure = Exposure(t1, t1 - t0, count * (t1 - t0), levels.main.n)
    return error_of_rare_jumps(
        systems.model, systems.observe, systems.cloud, exposure, estimate.error
    )


def _shortfall(search: LevelSearch, estimate: Estimate, budget: float) -> str:
    if search.levels is None:
        return (
            f"The budget of {budget:g} s ran out before the error could be measured, so it is "
            "given as infinite. The value is that of one coarse run. Raise budget."
        )
    tolerance = search.tolerance(estimate.value)
    worst = np.argmax(estimate.error / np.maximum(tolerance, np.finfo(float).tiny ** 0.5))
    cause = max(estimate.parts, key=lambda name: estimate.parts[name][worst])
    facts = (
        f"the error is {estimate.error[worst]:.2g}, where {tolerance[worst]:.2g} was asked for. "
        f"Its largest part is {cause!r}."
    )
    if search.is_out_of_time:
        message = f"The budget of {budget:g} s ran out: {facts} Raise budget or the tolerance."
        if cause == "step":
            message += " For a stiff model pass scheme=mv.SemiImplicit()."
        if tolerance[worst] < abs(estimate.value[worst]) < estimate.error[worst]:
            message += " The value may be 0, so pass an atol too."
        return message
    if 3 * estimate.parts["rounding"][worst] >= tolerance[worst]:
        fix = USE_FLOAT64 if search.eps > 1e-10 else "Raise the tolerance."
        return f"The tolerance is finer than the floats: {facts} {fix}"
    return (
        f"The value does not settle as the step shrinks and N grows: {facts} Check that the model "
        "and observe have a limit, which a sum over particles or a maximum may not."
    )
