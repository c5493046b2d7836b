"""The experiments of Sun, Zhang and Song, one file each.

An experiment is a function of a key. It returns the paper's claims beside what was measured, and a
way to draw its figure. It writes nothing.
"""

from collections.abc import Callable

import jax

from mvjax._base.progress import progress_bar
from mvjax._base.threads import thread_map
from mvjax._commands.paper import forgetting, plane, rates, reference
from mvjax._commands.paper.common import Claim, Outcome
from mvjax.models import Example1, Example2

_EXPERIMENTS: dict[int, Callable[[jax.Array], Outcome]] = {  # The longest comes first.
    4: rates.run,
    1: lambda key: forgetting.run(Example1(), 1, key),
    2: reference.run,
    3: lambda key: forgetting.run(Example2(), 3, key),
    5: plane.run_starts,
    6: plane.run_reference,
}


def run_paper(seed: int, progress: bool = False) -> dict[int, Outcome]:
    """Each figure's outcome, by its number."""
    done: dict[int, Outcome] = {}
    with progress_bar("Experiments", len(_EXPERIMENTS), progress) as show:

        def run(figure: int) -> None:
            done[figure] = _EXPERIMENTS[figure](jax.random.fold_in(jax.random.key(seed), figure))
            show(len(done))

        thread_map(run, _EXPERIMENTS)
    return dict(sorted(done.items()))


__all__ = ["Claim", "Outcome", "run_paper"]
