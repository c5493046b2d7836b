"""Each path's score, for the likelihood-ratio derivative in a jump rate."""

from typing import ClassVar

import jax.numpy as jnp

from mvjax._equation.measure import SCORE, Carried
from mvjax._equation.model import Frame, Model, ModelInfo, jump_sources, needs_score
from mvjax._solver.step.raw_step import RawStep
from mvjax._solver.step.state import State
from mvjax._solver.step.tracker import Tracker


class ScoreTracker(Tracker):
    """It starts the score at 0. The jumps add to it as they are applied, in `apply_jumps.py`."""

    name: ClassVar[str] = SCORE
    only_for_derivatives: ClassVar[bool] = True

    def is_needed(self, model: Model, info: ModelInfo, frame: Frame, previous: Carried) -> bool:
        return SCORE in previous.per_particle or needs_score(jump_sources(model, frame=frame))

    def start(self, step: RawStep, state: State) -> State:
        if SCORE in state.carried.per_particle:
            return state
        zeros = jnp.zeros(state.x.shape[-1], state.x.dtype)
        return state._replace(carried=state.carried.with_per_particle(SCORE, zeros))
