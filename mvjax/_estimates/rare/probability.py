"""`probability`: check the arguments, find a guide, search, and report what was found."""

import dataclasses
import math
import time
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import PyTree

from mvjax._base.checks import check_positive, check_real
from mvjax._base.errors import UnsupportedError, warn_of_accuracy
from mvjax._base.progress import progress_bar
from mvjax._base.settings import with_engine_settings
from mvjax._compiler.usercode import refreshing_trace_keys
from mvjax._equation.measure import Measure
from mvjax._equation.model import Functionals, Maximum, Model, ModelInfo
from mvjax._estimates.limits import Answer, Expectation, Question, Tolerance
from mvjax._estimates.rare.annealing import Annealed, anneal, first_guide
from mvjax._estimates.rare.far_draws import unsteered
from mvjax._estimates.rare.tagged import TaggedSystems
from mvjax._solver.step import GUIDE, Scheme

_ANNEALING = 0.4  # Its share of the progress bar.
_UNSEEN = 1e-4  # The chance of a plain draw that the pilot runs may all have missed.


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Probability(Expectation):
    """An `Expectation` that is the chance of an event, with the tail that leads to it.

    Attributes:
        above: The level that the score must pass.
        tail: Lower levels, and the rough chance of each that a pilot run has found on the way.
    """

    above: float = math.nan
    tail: tuple[np.ndarray, np.ndarray] | None = None


@with_engine_settings
@refreshing_trace_keys()
def probability(
    model: Model,
    x0: PyTree,
    score: Callable[[Any], Any],
    *,
    above: float,
    t1: float,
    key: Array,
    rtol: float = 0.1,
    ever: bool = False,
    budget: float = 120.0,
    t0: float = 0.0,
    progress: bool = False,
    scheme: Scheme | None = None,
    history: Callable[..., PyTree] | None = None,
) -> Probability:
    """Find the chance that one particle has `score(x) > above`, however small, as dt → 0 and N → ∞.

    Args:
        model: The equation.
        x0: A law to start from.
        score: One number for a particle. It should grow gradually on the way to the event.
        above: The level to pass. For a lower tail, negate both this and the score.
        t1: The final time.
        key: A JAX key. It fixes the result, unless the budget ends.
        rtol: The error to accept, as a share of the chance.
        ever: Whether the score may pass the level at any time up to `t1`, and not only then.
        budget: The seconds after which to stop. A first estimate may take longer.
        t0: The start time.
        progress: Whether to draw a progress bar.
        scheme: As in `expectation`.
        history: As in `solve`.

    Returns:
        The chance, a 95% bound on its error with the parts of that, and what was spent.

    Raises:
        UnsupportedError: If the model has common noise, selection or exact stable increments, or
            reads `mu.particles`.
        SimulationError: If the particles are not finite however short the step, or a score is NaN.

    Warns:
        AccuracyWarning: If the tolerance is not met. If no particle could be brought to the event,
            the value is 0, and the error is twice the chance of the highest level that was reached.

    Examples:
        >>> far = mv.probability(model, law, lambda x: x, above=5.0, t1=1, key=key, rtol=0.2)
        >>> bool(0 < far.error <= 0.2 * far.value < 1e-6)
        True
    """
    began = time.monotonic()
    question = Question.of("probability", model, x0, t0, t1, key)
    accepted = Tolerance(None, check_positive("rtol", rtol))
    deadline, scored = began + check_positive("budget", budget), _scored(question, score)
    if np.ndim(above := check_real("above", above)):
        raise ValueError("above holds several levels. Pass one, and read lower ones from .tail.")
    plain = question.systems(_mean, scheme, scored if ever else None, history)
    _check_can_tag(plain.info)
    guide = first_guide(plain, scored, bool(ever))
    systems = plain.like(TaggedSystems, guide=guide, above=float(above))
    with progress_bar("Probability", 1.0, progress) as show:
        annealed = anneal(
            systems, deadline, lambda stages: show(_ANNEALING * stages / (stages + 4))
        )
        tail = np.array(annealed.levels), np.exp(-np.array(annealed.rarities))
        if annealed.systems is None:
            return _unreached(systems, annealed, tail, began, budget)
        answer = Answer.of(
            annealed.systems,
            accepted,
            deadline,
            lambda done: show(_ANNEALING + (1 - _ANNEALING) * done),
        )
        show(1.0)
    estimate, tolerance = answer.estimate, rtol * np.abs(answer.estimate.value)
    if not (converged := bool(0 < estimate.error[0] <= rtol * estimate.value[0])):
        warn_of_accuracy(answer.shortfall(estimate.value, estimate.parts, tolerance, budget))
    if np.isfinite(estimate.error).all():
        answer.warn_of_other_errors()
        answer.warn_of_outliers(
            slice(1), "Lower rtol, or choose a score that shows better how near the event is."
        )
        unseen = 6 / answer.main_particles  # Half of them may form the law.
        if unseen > estimate.error[0] and (plain_draw := unsteered(systems)):
            warn_of_accuracy(
                f"The error leaves out any way to the event by a draw rarer than {unseen:.0e}. "
                + plain_draw
            )
    return Probability(
        value=float(estimate.value[0].clip(0, 1)),
        error=float(estimate.error[0]),
        error_parts={name: float(part[0]) for name, part in estimate.parts.items()},
        converged=converged,
        above=systems.above,
        tail=tail,
        **answer.facts(began),
    )


class _OfParticle(eqx.Module):
    score: Callable[[Any], Any]

    def __call__(self, t: Array, x: Any, mu: Measure) -> Any:
        return self.score(x)


def _mean(t: Array, mu: Measure) -> Array:
    return mu.mean()


def _scored(question: Question, score: Any) -> Functionals:
    if not callable(score):
        raise TypeError("score must be a function of one particle, such as lambda x: x.")
    found = Functionals.of({GUIDE: Maximum(_OfParticle(score))}, question.model, question.frame)
    assert found is not None
    if found.values.size != 1:
        raise ValueError(
            f"score returns {found.values.size} numbers for a particle. Return one, such as x[0], "
            "x.max() or jnp.linalg.norm(x)."
        )
    return found


def _check_can_tag(info: ModelInfo) -> None:
    reasons = {
        "has common noise, so the event may come by a rare path of the whole law": (
            info.has_shared_noise
        ),
        "has selection, so no one particle follows its law": info.has_selection,
        "draws stable noise by whole increments, which cannot be steered": (
            info.has_stable_increments
        ),
        "reads mu.particles, which cannot leave the steered ones out": (
            "particles" in info.measure.calls
        ),
    }
    if found := [reason for reason, holds in reasons.items() if holds]:
        raise UnsupportedError(
            f"probability steers single particles in a fixed law, but {info.name} {found[0]}. For "
            "a chance above about 1e-6, use mv.expectation with mu.expect(lambda x: score(x) > a)."
        )


def _unreached(
    systems: TaggedSystems, annealed: Annealed, tail: Any, began: float, budget: float
) -> Probability:
    seconds, reached, fix = time.monotonic() - began, float(tail[1][-1]), unsteered(systems)
    bound = min(2 * reached + _UNSEEN * bool(fix), 1.0)
    if seconds > budget:
        fix = f"Raise budget from {budget:g} s. {fix}".strip()
    fix = fix or "The event may be impossible. Otherwise choose a score that grows gradually to it."
    warn_of_accuracy(
        f"No particle could be brought above {systems.above:g}, so the chance is given as 0. It is "
        f"below {bound:.1g}, as the score reached {annealed.levels[-1]:.6g} with a chance of "
        f"{reached:.1g}. {fix}"
    )
    parts = {"sampling": bound, "step": 0.0, "particles": 0.0, "rounding": 0.0}
    how = type(systems.scheme).__name__, math.nan, systems.first_sizes()[0], 0, 0, seconds
    return Probability(0.0, bound, parts, False, *how, above=systems.above, tail=tail)
