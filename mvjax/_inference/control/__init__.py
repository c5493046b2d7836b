"""Mean-field control and games: train a model's fields to lower a cost.

A `rollout` is the mean cost of a system of particles, and has a gradient. `training` follows that
in cycles, each on more updates or shorter steps, until one gains nothing. `stalls` then looks for a
gain by other means, and the cost that is reported is the limit that `expectation` would find.
"""

from mvjax._inference.control.control import control
from mvjax._inference.control.result import Control

__all__ = ["Control", "control"]
