"""The chance of a rare event, by importance sampling and splitting of tagged particles.

`annealing` raises a level of the score towards the event, and at each level `regression` fits a
guide to a pilot run. The `tagged` systems that the last guide steers then go through the same
search over steps and sizes as those of `expectation`.
"""

from mvjax._estimates.rare.probability import Probability, probability

__all__ = ["Probability", "probability"]
