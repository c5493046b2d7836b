"""When paths need their score, because a derivative would change which jumps happen."""

from typing import Any

from mvjax._base.checks import is_traced
from mvjax._equation.laws import Source


def score_params(sources: tuple[Source, ...], x: Any) -> Any:
    """The values in which single paths have no derivative.

    A state-dependent rate adds x to them.
    """
    return [(s.count_parameters, x if s.state_dependent else None) for s in _scored(sources)]


def needs_score(sources: tuple[Source, ...]) -> bool:
    """Whether any of the `score_params` may be differentiated."""
    return is_traced(score_params(sources, None)) or any(
        s.state_dependent for s in _scored(sources)
    )


def _scored(sources: tuple[Source, ...]) -> list[Source]:
    return [source for source in sources if source.has_own_events]
