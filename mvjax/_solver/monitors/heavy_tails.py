"""A model that asks for a moment which its stable noise leaves it without."""

from mvjax._base.checks import is_traced, is_zero
from mvjax._base.errors import warn_of_accuracy
from mvjax._equation.laws import Source
from mvjax._equation.model import Model, ModelInfo


def check_moments(model: Model, info: ModelInfo, sources: tuple[Source, ...]) -> None:
    """Warn if the model reads such a moment. A superlinear drift, or a wall, may restore it."""
    alphas = [source.tail_index for source in sources if source.whole_increments]
    if not alphas or is_traced(alphas) or info.walls or not is_zero(model.growth):
        return
    alpha = min(alphas)
    infinite = {"var", "cov", "mean"} if alpha <= 1 else {"var", "cov"}
    if missing := sorted(info.measure.calls & infinite):
        warn_of_accuracy(
            f"{info.name} uses mu.{missing[0]}(), which is infinite or undefined under stable "
            f"noise with alpha={alpha:g}. The particles' own value follows their largest jump, and "
            "does not settle as N grows. Use mu.quantile or mu.expect of a bounded function, or "
            "mv.TemperedStable."
        )
