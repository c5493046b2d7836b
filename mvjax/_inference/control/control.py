"""`control`: check the arguments, train, look for a stall, and measure the cost."""

import functools
import math
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from mvjax._base.checks import check_count, check_positive
from mvjax._base.errors import UnsupportedError, warn_of_accuracy
from mvjax._base.progress import progress_bar
from mvjax._base.settings import with_engine_settings
from mvjax._compiler.usercode import refreshing_trace_keys
from mvjax._equation.model import (
    Absorb,
    Functionals,
    Model,
    ModelInfo,
    Reset,
    float_fields,
    jump_sources,
    users_model,
)
from mvjax._estimates.limits import Answer, Question, Tolerance, time_pieces
from mvjax._inference.common import leaves_of_params
from mvjax._inference.control.costs import RUNNING, TotalCost, checked_costs
from mvjax._inference.control.result import Control
from mvjax._inference.control.rollout import Rollout, with_fields
from mvjax._inference.control.settling import MOST_STEPS, make_stable, settle
from mvjax._inference.control.stalls import gain_of_a_reply, why_not_converged
from mvjax._inference.control.training import Trainer

_PARTICLES, _FEWEST_STEPS = 256, 16
_WITH_COMMON_NOISE = 64, 16  # Particles, and systems.
_TRAINING, _CHECKING = 0.6, 0.85  # The shares of the budget by which each must have ended.
_THRIFT = 32  # A policy makes a step dear, so the cost is measured on smaller systems at first.


@with_engine_settings
@refreshing_trace_keys()
def control(
    model: Model,
    x0: PyTree,
    *,
    params: Sequence[str],
    t1: float,
    key: Array,
    running_cost: Callable[..., Any] | None = None,
    final_cost: Callable[..., Any] | None = None,
    game: bool = False,
    rtol: float = 0.002,
    atol: float = 0.0,
    budget: float = 120.0,
    optimiser: Any = None,
    t0: float = 0.0,
    n: int | None = None,
    dt: float | None = None,
    progress: bool = False,
) -> Control:
    """Train fields of the model, such as a neural policy, to minimise a particle's mean cost.

    Args:
        model: The equation, in whose coefficients the policy acts.
        x0: A law to start from.
        params: The fields to train, named as in `fit`. Each may be a number, an array or a network.
        t1: The final time.
        key: A JAX key. It fixes the result, unless the budget ends.
        running_cost: `running_cost(model, t, x, mu)` is one particle's cost for a unit of time.
        final_cost: `final_cost(model, x, mu)` is its cost at `t1`.
        game: Whether each agent takes the law as given, which leads to a Nash equilibrium.
            Otherwise one planner chooses for all, and counts the effect on the law.
        rtol: Training ends when it gains less than this share of the cost. The cost is measured to
            the same tolerance.
        atol: The same in the cost's units, for a cost near 0. The two add up.
        budget: The seconds after which to stop. Compiling may take longer than a small one.
        optimiser: One of optax's. The default needs no learning rate.
        t0: The start time.
        n: The particles in a system during training. The default is 256, or with common noise 64 in
            each of 16 systems.
        dt: The step during training. By default it is halved until that gains nothing.
        progress: Whether to draw a progress bar.

    Returns:
        The trained model, its cost with a 95% bound, and in a game its exploitability.

    Raises:
        UnsupportedError: If the model absorbs, resets, bounces or selects, where paths have no
            gradient, or if a game has delays.
        DerivativeError: If the model or a cost has no gradient in some other way, as with `mu.cdf`.

    Warns:
        AccuracyWarning: If training stalls or the budget ends. `converged` is then false.

    Examples:
        >>> def cost(model, x, mu):  # The best noise leaves a variance of 1.
        ...     return (x**2 - 3) ** 2
        >>> best = mv.control(model, law, params=["sigma"], final_cost=cost, t1=1, key=key)
        >>> best.converged, round(best.model.sigma, 1), round(best.cost, 1)
        (True, 1.4, 6.0)
    """
    began = time.monotonic()
    question = Question.of("control", model, x0, t0, t1, key)
    accepted, budget = Tolerance(atol, rtol), check_positive("budget", budget)
    costs = checked_costs(running_cost, final_cost, question.model, question.frame)
    info, leaves = question.info(costs), float_fields(question.model)
    _check_can_be_trained(info, game, optimiser)
    groups = leaves_of_params(info.name, leaves, params)
    fields = {
        name: jnp.asarray(leaves[name], question.frame.dtype) for each in groups for name in each
    }
    particles, systems = _WITH_COMMON_NOISE if info.has_shared_noise else (_PARTICLES, None)
    size = particles if n is None else check_count("n", n, at_least=2), systems
    rollout_in = functools.partial(Rollout.of, question, info, costs, size, game=bool(game))
    span = question.span[1] - question.span[0]
    steps = min(_first_steps(question, info, costs), MOST_STEPS)
    steps = steps if dt is None else math.ceil(span / check_positive("dt", dt) - 1e-9)
    trainer = Trainer(rollout_in(steps), groups)

    def tolerance(cost: float) -> float:
        return float(accepted(np.float64(0), np.array([cost]))[0])

    with progress_bar("Control", budget, progress) as draw:

        def show() -> None:
            draw(time.monotonic() - began)

        make_stable(trainer, fields, rollout_in)
        refining, deadline = rollout_in if dt is None else None, began + _TRAINING * budget
        settled = settle(trainer, fields, refining, optimiser, tolerance, deadline, show)
        wanted, reply = tolerance(trainer.cost(settled.fields)), None
        if game or (optimiser and not settled.reason):
            deadline = began + _CHECKING * budget
            reply, is_whole = gain_of_a_reply(trainer, settled, wanted, deadline, show)
            settled = settled if is_whole else settled._replace(reason="budget")
        if stall := why_not_converged(trainer, settled, reply, wanted):
            warn_of_accuracy(stall)
        found = {k: a if np.ndim(a) else float(a) for k, a in settled.fields.items()}
        trained = question._replace(model=with_fields(question.model, found))
        cost, error = _measured(trained, costs, accepted, began + budget, budget)
        draw(budget)
    return Control(
        model=users_model(trained.model),
        cost=cost,
        error=error,
        converged=not stall,
        exploitability=reply.value if game and reply else None,
        exploitability_error=reply.error if game and reply else None,
        training_costs=np.array(settled.costs),
        dt=span / trainer.rollout.steps,
        n=size[0],
        seconds=time.monotonic() - began,
    )


def _first_steps(question: Question, info: ModelInfo, costs: Functionals) -> int:
    """Enough even steps to meet all that the model and the costs do in t, and their jumps."""
    pieces = time_pieces(question.model, info, question.frame, *question.span, costs)
    span, sources = np.ptp(question.span), jump_sources(question.model, frame=question.frame)
    jumps = span * sum(float(source.rate) for source in sources)
    return max(round(span / min(piece.dt_at(_FEWEST_STEPS) for piece in pieces)), int(jumps / 8))


def _check_can_be_trained(info: ModelInfo, game: bool, optimiser: Any) -> None:
    if optimiser is not None and not all(hasattr(optimiser, name) for name in ("init", "update")):
        raise TypeError(f"optimiser={optimiser!r}. Pass one of optax's, such as optax.adam(1e-2).")
    if info.has_wall(Absorb, Reset) or info.bounces or info.has_selection:
        raise UnsupportedError(
            f"control follows the gradient of single paths, which misses what {info.name}'s walls "
            "or weights do. Use mv.Reflect without velocity=, a steep force or a jump rate. For a "
            "few fields, expectation's wrt= gives the gradient."
        )
    if game and info.delays:
        raise UnsupportedError(
            f"In a game, control cannot keep the past of {info.name}'s law apart from an agent's "
            "own. Replace the delay by a leaf of the state that relaxes towards the present."
        )


def _measured(
    question: Question, costs: Functionals, accepted: Tolerance, deadline: float, budget: float
) -> tuple[float, float]:
    """The cost in the limit and its error, as `expectation` finds them."""
    running = Functionals.of({RUNNING: costs.by_name[RUNNING]}, question.model, question.frame)
    systems = question.systems(TotalCost(costs), None, running, None)
    systems.thrift = max(systems.thrift, _THRIFT)
    answer = Answer.of(systems, accepted, deadline, lambda done: None)
    estimate = answer.estimate
    if (estimate.error > (wanted := answer.search.tolerance(estimate.value))).any():
        fix = "The cost may be 0, so pass an atol too."
        warn_of_accuracy(answer.shortfall(estimate.value, estimate.parts, wanted, budget, fix))
    return float(estimate.value[0]), float(estimate.error[0])
