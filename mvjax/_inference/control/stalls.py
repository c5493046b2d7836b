"""Whether training has ended at an optimum, or has only stalled.

Two searches look for a gain that is left. One trains again with a fresh optimiser, which in a game
is one agent's reply. The other tries random moves, and so needs no gradient to be right.
"""

from collections.abc import Callable

import numpy as np

from mvjax._inference.control.rollout import Fields
from mvjax._inference.control.settling import BOLDNESS, Settled
from mvjax._inference.control.training import Gain, Trainer, moved

_MOVES, _LENGTHS = 8, (0.3, -0.3, 0.05, -0.05)  # A length is a share of the leaf's scale.
_REASONS = {
    "budget": "The budget ran out before the cost was seen to settle. Raise budget or rtol.",
    "worse": (
        "More training only made the cost worse. Leave optimiser= out, or give it a lower rate. If "
        "none was passed, the gradients may explode: shorten t1, or bound the policy."
    ),
}


def gain_of_a_reply(
    trainer: Trainer, settled: Settled, accepted: float, deadline: float, show: Callable[[], None]
) -> tuple[Gain, bool]:
    """What a new cycle gains, and whether it had the time to end.

    In a game, everyone else keeps the settled policy.
    """
    fields = settled.fields
    crowd = fields if trainer.rollout.is_game else None
    scales = trainer.scales(fields)
    for boldness in BOLDNESS / 8 ** np.arange(4):
        rates = {name: boldness * scale for name, scale in scales.items()}
        reply = trainer.cycle(fields, settled.length, rates, deadline, crowd, show=show)
        gain = trainer.gain(fields, reply.fields, accepted / 4, fields)
        if gain.value > -accepted or not reply.is_whole:
            break
    return gain._replace(value=max(gain.value, 0.0)), reply.is_whole


def why_not_converged(
    trainer: Trainer, settled: Settled, reply: Gain | None, accepted: float
) -> str:
    """A message for the user, which is empty if no stall shows."""
    if settled.reason:
        return _REASONS[settled.reason]
    if idle := settled.last.idle:
        return (
            f"Training has stalled: the gradient in {', '.join(idle)} is always 0, or never "
            "finite. Leave out what has no effect, start a network from random weights, and keep a "
            "clipped policy off its limits at the start."
        )
    if reply and not reply.value <= accepted:
        who = "One agent still gains" if trainer.rollout.is_game else "A fresh optimiser gains"
        return (
            f"Training has stalled. {who} {reply.value:.2g} by training on, where {accepted:.2g} "
            "was asked for. Leave optimiser= out, or call control again on the model that it gave."
        )
    if gain := _gain_of_random_moves(trainer, settled.fields, accepted):
        return (
            f"Training has stalled: a move that the gradient does not show gains {gain:.2g}. A "
            "cost or a coefficient may jump in x, as an indicator does. Smooth it by a sigmoid."
        )
    return ""


def _gain_of_random_moves(trainer: Trainer, fields: Fields, accepted: float) -> float:
    """The first clear gain from moving one leaf, or 0. The leaves take turns."""
    scales, names, signs = trainer.scales(fields), [*fields], np.random.default_rng(0)
    first = trainer.fresh()
    here = trainer.sampled(fields, fields, first)[0].mean()
    for name in np.resize(names[::-1], max(_MOVES, len(names))).tolist():
        direction = {name: signs.choice([-1.0, 1.0], np.shape(fields[name]))}
        for length in _LENGTHS:
            there = moved(fields, direction, length * scales[name])
            if here - trainer.sampled(there, fields, first)[0].mean() > accepted:
                gain = trainer.gain(fields, there, accepted / 4, fields)
                if gain.value - gain.error > accepted:
                    return gain.value
    return 0.0
