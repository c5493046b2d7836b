"""From a question of `expectation`, `probability` or `control` to a search that has ended."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from mvjax._base.checks import is_traced
from mvjax._base.errors import warn_of_accuracy
from mvjax._base.state_tree import StateTree
from mvjax._compiler.runtime import at_top_level
from mvjax._equation.laws import check_law, particle_shape
from mvjax._equation.measure import CellList
from mvjax._equation.model import (
    Frame,
    Functionals,
    History,
    Model,
    ModelInfo,
    check_model,
    flattened,
    particle_params_of,
    with_float_fields,
)
from mvjax._estimates.limits.arguments import Tolerance
from mvjax._estimates.limits.estimate import Estimate, values_by_step
from mvjax._estimates.limits.level_search import LevelSearch, Restart
from mvjax._estimates.limits.levels import Levels
from mvjax._estimates.limits.systems import Systems
from mvjax._solver.loop import Grid, Observer, UserObserver, findings_on_cloud
from mvjax._solver.monitors import USE_FLOAT64, report, shrinks_with_dt
from mvjax._solver.noise import key_words
from mvjax._solver.schemes import accurate_scheme
from mvjax._solver.step import Scheme


class Question(NamedTuple):
    """A flat model and its start, over a span of time. `caller` names the public function."""

    caller: str
    model: Model
    x0: PyTree
    tree: StateTree | None
    frame: Frame
    span: tuple[float, float]
    words: Any

    @classmethod
    def of(
        cls, caller: str, model: Model, x0: PyTree, t0: float, t1: float, key: Array
    ) -> "Question":
        """Check a user's arguments."""
        check_model(model)
        model, x0, _, tree = flattened(with_float_fields(model), x0)
        check_law(x0)
        if not at_top_level() or is_traced((model, x0, key)):
            raise TypeError(
                f"{caller} chooses its runs as it goes, so it cannot work under jit, vmap or grad. "
                "Call it directly. For derivatives use expectation's wrt=, or mv.solve."
            )
        span = Grid.of(t0, t1, 1.0, None)
        if span.t1 == span.t0:
            raise ValueError(f"t1={t1} leaves no time to simulate. Choose t1 > t0.")
        frame = Frame(particle_shape(x0), jnp.result_type(float))
        return cls(caller, model, x0, tree, frame, (span.t0, span.t1), key_words(key))

    def info(self, functionals: Functionals | None) -> ModelInfo:
        """What is known of the model, which must let N grow."""
        info, fields = ModelInfo.of(self.model, self.frame.shape), particle_params_of(self.model)
        info = functionals.joined_to(info) if functionals else info
        if "neighbours" in info.measure.calls or any(f.law is None for f in fields.values()):
            raise ValueError(
                f"{self.caller} lets N grow, but a graph or an array in mv.PerParticle fixes it. "
                "Give PerParticle a law, such as mv.Discrete(values), or run mv.solve with "
                "replicas=."
            )
        info.signals.check_covers(*self.span)
        return info

    def systems(
        self,
        observe: Observer,
        scheme: Scheme | None,
        functionals: Functionals | None,
        history: Callable[..., PyTree] | None,
    ) -> Systems:
        model, frame, info = self.model, self.frame, self.info(functionals)
        observer = UserObserver(observe, frame, model)
        observer.signals.check_covers(self.span[1], self.span[1], "observe")
        # N grows in a fixed space, so a cell list costs O(N²) too.
        pairs = any(u.sums_over_pairs or u.uses(CellList) for u in (info.measure, observer.use))
        chosen = accurate_scheme(model, frame.shape, scheme, info)
        given = model, info, chosen, self.x0, observe, self.span, self.words, pairs, functionals
        return Systems(*given, History.of(history, model, frame), keeps_scheme=scheme is not None)


class Answer(NamedTuple):
    """A search that has ended, with the levels that it ended on and their estimate."""

    search: LevelSearch
    levels: Levels
    estimate: Estimate

    @classmethod
    def of(
        cls,
        systems: Systems,
        accepted: Tolerance,
        deadline: float,
        show: Callable[[float], None],
    ) -> "Answer":
        """Search until the error is `accepted`, on these systems or on better ones."""
        while True:
            search = LevelSearch(systems, accepted, deadline, show)
            try:
                return cls(search, *search.run())
            except Restart as restart:
                systems = restart.systems

    @property
    def main_particles(self) -> int:
        """The particles of the level that has the most samples."""
        return self.search.moments[self.levels.main].count * self.levels.main.n

    def facts(self, began: float) -> dict[str, Any]:
        """The fields of an `Expectation` that say how it was found."""
        systems, levels, moments = self.search.systems, self.levels, self.search.moments
        counts = [(stats.count * systems.copies, k.runs()) for k, stats in moments.items()]
        dts = [min(piece.dt_at(steps) for piece in systems.pieces) for steps in levels.steps]
        return {
            "scheme": type(systems.scheme).__name__,
            "dt": dts[-1],
            "n": levels.sizes[-1],
            "systems": sum(count * len(runs) for count, runs in counts),
            "particle_steps": sum(
                count * n * systems.steps_taken(k) for count, runs in counts for _, n, k in runs
            ),
            "seconds": time.monotonic() - began,
            "_by_step": (dts, *values_by_step(levels, moments)) if self.search.levels else None,
        }

    def warn_of_other_errors(self) -> None:
        """Warn of the errors that neither a shorter step nor more particles would show."""
        systems, levels = self.search.systems, self.levels
        where = systems.cloud[:2048], *systems.span, systems.dt(levels.steps[-1])
        found = findings_on_cloud(systems.model, systems.scheme, *where, systems.observe)
        report(finding for finding in found if not shrinks_with_dt(finding))
        systems.check_finals(levels)

    def warn_of_outliers(self, numbers: slice, fix: str) -> None:
        main = self.search.moments[self.levels.main]
        if main.count >= 64 and (share := main.largest_share[numbers].max()) > 0.5:
            warn_of_accuracy(
                f"One of {main.count} systems holds {share:.0%} of a number's variance, so its "
                f"error cannot be trusted. {fix}"
            )

    def shortfall(
        self,
        value: np.ndarray,
        parts: dict[str, np.ndarray],
        tolerance: np.ndarray,
        budget: float,
        zero_fix: str = "",
    ) -> str:
        """Why an error of these `parts` is too large. `zero_fix` is for a value within it of 0."""
        search, error = self.search, np.sum([*parts.values()], axis=0)
        if search.levels is None:
            return (
                f"The budget of {budget:g} s ran out before the error could be measured, so it is "
                "given as infinite. The value is that of one coarse run. Raise budget."
            )
        worst = np.argmax(error / np.maximum(tolerance, np.finfo(float).tiny ** 0.5))
        cause = max(parts, key=lambda name: parts[name][worst])
        facts = (
            f"the error is {error[worst]:.2g}, where {tolerance[worst]:.2g} was asked for. "
            f"Its largest part is {cause!r}."
        )
        if search.is_out_of_time and cause != "rounding":
            message = f"The budget of {budget:g} s ran out: {facts} Raise budget or the tolerance."
            if cause == "step":
                message += " For a stiff model pass scheme=mv.SemiImplicit()."
            if tolerance[worst] < abs(value[worst]) < error[worst] and zero_fix:
                message += f" {zero_fix}"
            return message
        if cause == "rounding" or 3 * parts["rounding"][worst] >= tolerance[worst]:
            is_single = search.systems.frame.dtype == np.float32
            fix = USE_FLOAT64 if is_single else "Raise the tolerance."
            return f"The tolerance is finer than the floats: {facts} {fix}"
        if cause == "bump":
            return (
                f"A derivative does not settle as its field changes less: {facts} It may be a kink."
            )
        return (
            f"The value does not settle as the step shrinks and N grows: {facts} Check that the "
            "model and observe have a limit, which a sum over particles or a maximum may not."
        )
