"""A guess at each particle's chance of a rare event, by which *tagged* particles are steered to it.

Tagged particles feel the law and are no part of it. With a guess h(t, x), their Brownian motion
gets the drift gᵀ∇ log h, and a jump's odds are multiplied by h after it over h before: Doob's
transform. Each carries the log of its likelihood ratio, so a poor guess costs time and no accuracy.

The event is that a *reaction coordinate* ξ(x) passes a level. `probability` calls ξ the score.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from mvjax._equation.laws import Sampler, Source
from mvjax._equation.measure import SCORE, Measure
from mvjax._equation.model import Functionals, Model, function_of

GUIDE = "guide"
"""The name of what each particle carries for the guide, and of the functional that follows ξ."""
LOG_RATIO = SCORE
"""The name of each particle's log-likelihood ratio. Jumps add to it as to a path's score."""

# A candidate for a jump is kept with at least the first chance, so that jumps of which the guess
# knows nothing are tried too. Both bounds keep the likelihood ratios in check.
_FEWEST_KEPT, _MOST_KEPT, _LEAST_ODDS = 0.005, 0.95, 0.1


class LogChance(NamedTuple):
    """log h at one time: a broken line in ξ, plus a linear function of x, and at most 0.

    The line's first and last pieces go on for ever. In a `Guide` a field has a row for each time.
    """

    offset: Any
    knots: Any  # `(pieces,)`: where each begins.
    slopes: Any
    centre: Any  # `(d,)`.
    gradient: Any

    def rises(self, xi: Any) -> list[Any]:
        """How far ξ has come along each piece."""
        last, found = len(self.knots) - 1, []
        for k, knot in enumerate(self.knots):
            width = None if k == last else self.knots[k + 1] - knot
            found.append((xi - knot).clip(0 if k else None, width))
        return found

    def __call__(self, xi: Any, x: Any) -> Any:
        line = sum(slope * rise for slope, rise in zip(self.slopes, self.rises(xi), strict=True))
        return (self.offset + line + ((x - self.centre) * self.gradient).sum(-1)).clip(None, 0)


class Guide(eqx.Module):
    """How to steer tagged particles.

    Attributes:
        largest_xi: One `Maximum` of ξ, named `GUIDE`.
        ever: Whether the event has happened once that maximum reaches the `level`.
        has_law: Whether the first half of the particles forms the law. If not, all are tagged.
        level: The value of ξ that the guess is for.
        times: From when each row of `log_chances` holds. The last finite one is the run's end.
        log_mean: The log of h's mean at the start, which brings the weights near 1.
        extra_rate: That of the further candidates for a jump, all sources together.
        depth: Their marks come from tails whose chance is down to exp(-depth).
        start: The law that the particles start from.
        start_shifts: `(groups, d)`: for each group of tagged particles, the mean of the normal
            numbers from which its start is made. It is None if the start cannot be steered.
    """

    largest_xi: Functionals
    ever: bool = eqx.field(static=True)
    has_law: bool = eqx.field(static=True)
    level: Any
    times: Any
    log_chances: LogChance
    log_mean: Any
    extra_rate: Any
    depth: Any
    start: Sampler
    start_shifts: Any

    def xi(self, model: Model, t: Array, x: Array, mu: Measure) -> Array:
        return function_of(GUIDE, self.largest_xi.by_name[GUIDE], model)(t, x, mu).reshape(())

    def at(self, t: Array) -> LogChance:
        row = jnp.maximum((t >= self.times).sum() - 1, 0)
        return LogChance(
            *(jnp.asarray(a, t.dtype).at[row].get(mode="clip") for a in self.log_chances)
        )

    def log_chance(self, row: LogChance, xi: Array, x: Array) -> Array:
        found = row(xi, x.ravel())
        return jnp.where(xi >= self.level, 0, found) if self.ever else found

    def candidate_rates(self, sources: list[Source]) -> list[Any]:
        """A jump can be made likelier only if there are candidates to spare."""
        return [1.25 * source.rate + self.extra_rate / len(sources) for source in sources]


def steered_chance(chance: Array, log_gain: Array) -> Array:
    """The chance to keep a candidate whose own is `chance`, if it multiplies h by exp(log_gain)."""
    odds = chance * jnp.maximum(jnp.exp(jnp.minimum(jnp.nan_to_num(log_gain), 80)), _LEAST_ODDS)
    steered = jnp.clip(odds / (odds + 1 - chance), _FEWEST_KEPT, _MOST_KEPT)
    return jnp.where(chance > 0, steered, chance)
