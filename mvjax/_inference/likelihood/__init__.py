"""Maximum likelihood for tracks: the search, the bias of its approximations, and residuals."""

from mvjax._inference.likelihood.by_likelihood import fit_by_likelihood, is_too_slow, obstacle

__all__ = ["fit_by_likelihood", "is_too_slow", "obstacle"]
