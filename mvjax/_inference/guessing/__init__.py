"""A first guess of the parameters, from the model's coefficients at the data's own points."""

from mvjax._inference.guessing.from_clouds import guess_from_clouds
from mvjax._inference.guessing.from_tracks import guess_from_tracks
from mvjax._inference.guessing.imputing import HiddenAtFirst
from mvjax._inference.guessing.multistart import Guess, as_guess

__all__ = ["Guess", "HiddenAtFirst", "as_guess", "guess_from_clouds", "guess_from_tracks"]
