"""A model that asks for a moment which its stable noise leaves it without."""

from mvjax._base.checks import is_traced, is_zero
from mvjax._base.errors import warn_of_accuracy
from mvjax._model.traits import Traits


def check_moments(traits: Traits) -> None:
    """A superlinear pull, or a wall, may restore them."""
    dynamics = traits.dynamics
    alphas = [s.tail_index for s in dynamics.jumps.sources if s.whole_increments]
    if not alphas or is_traced(alphas) or dynamics.walled or not is_zero(dynamics.model.growth):
        return
    alpha = min(alphas)
    if missing := sorted(traits.calls() & {"var", "cov", *["mean"] * bool(alpha <= 1)}):
        warn_of_accuracy(
            f"{dynamics.shapes.name} uses mu.{missing[0]}(), which is infinite or undefined under "
            f"stable noise with alpha={alpha:g}. The particles' own value follows their largest "
            "jump, and does not settle as N grows. Use mu.quantile or mu.expect of a bounded "
            "function, or mv.TemperedStable."
        )
