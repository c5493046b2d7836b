"""The front door: check the question, choose where the search begins, and word what it found."""

import time
from typing import Any

import jax
import numpy as np
from jax import Array

from mvjax._accuracy.findings import USE_FLOAT64, report
from mvjax._base.checks import check_positive, check_real, is_traced
from mvjax._base.compiling import at_top_level
from mvjax._base.errors import warn_of_accuracy
from mvjax._base.progress import progress_bar
from mvjax._engine.examining import findings_on_cloud
from mvjax._engine.grid import Grid
from mvjax._engine.observing import Observer, check_observer
from mvjax._expectation.estimate import Estimate
from mvjax._expectation.ladder import FEWEST_LEVELS, Ladder
from mvjax._expectation.result import Expectation
from mvjax._expectation.search import Search
from mvjax._expectation.systems import Systems
from mvjax._laws.interface import check_law, particle_shape
from mvjax._model.fields import with_float_fields
from mvjax._model.individuals import individuals_of
from mvjax._model.model import Model, check_model
from mvjax._model.traits import Traits
from mvjax._noise.bits import key_words
from mvjax._schemes.choice import accurate_scheme, weak_order
from mvjax._schemes.scheme import Scheme
from mvjax._studies.replication import as_rows, shaped_like
from mvjax._usercode.editions import catching_up

_DEFAULT_ATOL = 1e-3
_FEW, _MANY = (8, 32, 256), (2**9, 2**15)  # The first sizes, if particles are dear or of no use.
_IN_THE_ERROR = "taming", "stiffness", "batches", "walls"  # These findings fade with the step.


@catching_up()
def expectation(
    model: Model,
    x0: Any,
    observe: Observer,
    *,
    t1: float,
    key: Array,
    atol: Any = None,
    rtol: float | None = None,
    budget: float = 120.0,
    t0: float = 0.0,
    progress: bool = False,
    scheme: Scheme | None = None,
) -> Expectation:
    """Find `observe` at `t1` in the limit of dt → 0 and N → ∞, choosing the steps and the sizes.

    Args:
        model: The equation. With common noise, the result is the mean over that noise.
        x0: A law to start from.
        observe: As in `solve`. It may return any pytree, and be nonlinear in the law.
        t1: The final time.
        key: A JAX key. It fixes the result, unless the budget ends.
        atol: The error to accept, in the units of `observe`: one number, or a pytree like its
            result. With neither tolerance it is 0.001.
        rtol: The same as a share of each value. With both, the error may be their sum.
        budget: The seconds after which to stop. A first estimate may take a minute, if need be.
        t0: The start time.
        progress: Whether to draw a progress bar.
        scheme: The default is `TamedWeak2` where it applies. For a stiff model pass
            `mv.SemiImplicit()`.

    Returns:
        The value, a 95% bound on its error with the parts of that, and what was spent.

    Raises:
        TypeError: If `x0` is not a law, or the call is under `jit`, `vmap` or `grad`.
        ValueError: If the model or `observe` fixes N, as a graph does.
        ConvergenceError: If the budget ends before there is any estimate.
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
    check_law(x0)
    check_observer(observe)
    if not at_top_level() or is_traced((model, x0, key)):
        raise TypeError(
            "expectation chooses its runs as it goes, so it cannot work under jit, vmap or grad. "
            "Call it directly, and pass its dt and n to mv.solve."
        )
    span = Grid.of(t0, t1, 1.0, None)
    if span.t1 == span.t0:
        raise ValueError(f"t1={t1} leaves no time to simulate. Choose t1 > t0.")
    atol, rtol = _checked_tolerances(atol, rtol)
    deadline = began + check_positive("budget", budget)
    systems = _systems(with_float_fields(model), scheme, x0, observe, span, key_words(key))

    def tolerance(value: np.ndarray) -> np.ndarray:
        return _for_each_number(atol, systems.template) + rtol * np.abs(value)

    with progress_bar("Expectation", 1.0, progress) as show:
        search = Search(systems, tolerance, deadline, show)
        ladder, estimate = search.run(_first_ladder(systems))
        show(1.0)
    _warn_of_other_errors(search, ladder, estimate)
    if not (converged := bool((estimate.error <= tolerance(estimate.value)).all())):
        warn_of_accuracy(_shortfall(search, estimate, budget))
    counts = [(tally.count, trial.runs()) for trial, tally in search.tallies.items()]
    return Expectation(
        value=shaped_like(systems.template, estimate.value),
        error=shaped_like(systems.template, estimate.error),
        error_parts={k: shaped_like(systems.template, v) for k, v in estimate.parts.items()},
        converged=converged,
        scheme=type(systems.scheme).__name__,
        dt=systems.dt(ladder.steps[-1]),
        n=ladder.sizes[-1],
        systems=sum(count * len(runs) for count, runs in counts),
        particle_steps=sum(count * n * steps for count, runs in counts for _, n, steps in runs),
        seconds=time.monotonic() - began,
    )


def _checked_tolerances(atol: Any, rtol: Any) -> tuple[Any, float]:
    if atol is None:
        atol = _DEFAULT_ATOL if rtol is None else 0.0
    atol = jax.tree.map(lambda a: check_real("atol", a, at_least=0), atol)
    rtol = 0.0 if rtol is None else float(check_real("rtol", rtol, at_least=0))
    if not rtol and not all(np.all(a) for a in jax.tree.leaves(atol)):
        raise ValueError("A tolerance of 0 cannot be met. Pass an atol or an rtol above 0.")
    return atol, rtol


def _for_each_number(atol: Any, template: Any) -> np.ndarray:
    if isinstance(template, np.ndarray):
        atol = np.asarray(atol)
    try:
        spread = jax.tree.map(
            np.full_like, _as_floats(template), jax.tree.broadcast(atol, template)
        )
    except ValueError as error:
        raise ValueError(
            f"atol={atol} does not match what observe returns, {jax.tree.map(np.shape, template)}. "
            "Pass one number, or the same structure."
        ) from error
    return as_rows(spread, 1)[0]


def _as_floats(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), tree)


def _systems(model: Model, scheme: Any, x0: Any, observe: Any, span: Grid, words: Any) -> Systems:
    shape = particle_shape(x0)
    traits = Traits.of(model, shape)
    calls, dynamics = traits.calls(), traits.dynamics
    if "neighbours" in calls or any(node.law is None for node in individuals_of(model).values()):
        raise ValueError(
            "expectation lets N grow, but a graph or an array in mv.PerParticle fixes it. Give "
            "PerParticle a law, such as mv.Discrete(values), or run mv.solve with replicas=."
        )
    pairs = traits.sums_over_pairs(observe, near_ones_too=True)
    common = dynamics.has_common_noise or any(source.common for source in dynamics.jumps.sources)
    scheme = accurate_scheme(model, shape, scheme)
    return Systems(model, scheme, x0, observe, (span.t0, span.t1), words, pairs, common)


def _first_ladder(systems: Systems) -> Ladder:
    steps = tuple(systems.fewest_steps() * 2**k for k in range(FEWEST_LEVELS))
    sizes = _FEW if systems.pairs or systems.common else _MANY
    return Ladder(steps, steps[0], sizes, systems.common, weak_order(systems.scheme, systems.model))


def _warn_of_other_errors(search: Search, ladder: Ladder, estimate: Estimate) -> None:
    """Those that neither a shorter step nor more particles would show."""
    systems, steps = search.systems, ladder.steps[-1]
    cloud = systems.sample[max(systems.sample)][:2048]
    found = findings_on_cloud(
        systems.model, systems.scheme, cloud, *systems.span, systems.dt(steps)
    )
    report(finding for finding in found if finding.cause not in _IN_THE_ERROR)
    main = search.tallies[ladder.main]
    if main.count >= 64 and (share := main.largest_share.max()) > 0.5:
        warn_of_accuracy(
            f"One of {main.count} systems holds {share:.0%} of a number's variance, so its error "
            "cannot be trusted. The event is rare, or the tails are heavy: lower the tolerance, or "
            "observe a bounded function or a quantile."
        )
    if np.ptp(cloud, axis=0).any() and ((estimate.value == 0) & (estimate.error == 0)).any():
        warn_of_accuracy(
            "A number was 0 in every system, so its error is given as 0. If it counts a rare "
            f"event, its chance may be up to {3 / (main.count * ladder.main.n):.0e}. "
            "Observe a likelier event, or leave that number out."
        )


def _shortfall(search: Search, estimate: Estimate, budget: float) -> str:
    tolerance = search.tolerance(estimate.value)
    worst = np.argmax(estimate.error / np.maximum(tolerance, np.finfo(float).tiny ** 0.5))
    cause = max(estimate.parts, key=lambda name: estimate.parts[name][worst])
    facts = (
        f"the error is {estimate.error[worst]:.2g}, where {tolerance[worst]:.2g} was asked for. "
        f"Its largest part is {cause!r}."
    )
    if search.is_out_of_time:
        fix = {"step": " For a stiff model pass scheme=mv.SemiImplicit()."}.get(cause, "")
        near_zero = " The value may be 0, so pass an atol too." * bool(
            tolerance[worst] < abs(estimate.value[worst]) < estimate.error[worst]
        )
        return (
            f"The budget of {budget:g} s ran out: {facts} Raise budget or the tolerance."
            f"{fix}{near_zero}"
        )
    if 3 * estimate.parts["rounding"][worst] >= tolerance[worst]:
        fix = USE_FLOAT64 if search.eps > 1e-10 else "Raise the tolerance."
        return f"The tolerance is finer than the floats: {facts} {fix}"
    return (
        f"The value does not settle as the step shrinks and N grows: {facts} Check that the model "
        "and observe have a limit, which a sum over particles or a maximum may not."
    )
