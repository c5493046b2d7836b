"""The steps and the sizes that are run, and the weights that take them to dt → 0 and N → ∞.

The value is a multilevel sum (Giles, 2008) with Richardson's extrapolation in both variables. What
is left of each bias is judged by a second extrapolation, which allows for a slower rate.
"""

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

FEWEST_LEVELS = 4
# The rows of `Levels.weights`.
VALUE, STEP, EARLIER_STEP, PARTICLES = range(4)


class LevelDifference(NamedTuple):
    """A system of `n` particles in so many `steps`, less coarser ones on the same noise.

    With both `fewer_steps` and `fewer_n` it is a difference of differences.
    """

    n: int
    steps: int
    fewer_n: int = 0
    fewer_steps: int = 0

    def runs(self) -> list[tuple[int, int, int]]:
        """The sign, the size and the steps of each run. The finest is first."""
        sizes = [(1, self.n), (-1, self.fewer_n)][: 1 + bool(self.fewer_n)]
        steps = [(1, self.steps), (-1, self.fewer_steps)][: 1 + bool(self.fewer_steps)]
        return [(a * b, n, k) for (a, n), (b, k) in itertools.product(sizes, steps)]


@dataclasses.dataclass(frozen=True)
class Levels:
    """The numbers of `steps`, each twice the one before, and the `sizes` N. The sum starts at
    `base`.

    If the sizes are `paired`, the smallest carries the value and each other corrects the one before
    on shared noise. That pays where a common noise is most of the variance. Otherwise they are
    independent, and the largest carries the value.
    """

    steps: tuple[int, ...]
    base: int
    sizes: tuple[int, ...]
    paired: bool
    order: float

    def finer(self) -> "Levels":
        return dataclasses.replace(self, steps=(*self.steps, 2 * self.steps[-1]))

    def beyond(self, steps: int) -> "Levels":
        """Without the levels of so many steps or fewer."""
        kept = [k for k in self.steps if k > steps] or [2 * steps]
        kept += [kept[-1] * 2**k for k in range(1, FEWEST_LEVELS - len(kept) + 1)]
        return dataclasses.replace(self, steps=tuple(kept), base=max(self.base, kept[0]))

    def with_sizes(self, *sizes: int) -> "Levels":
        return dataclasses.replace(self, sizes=sizes)

    def above(self, n: int, factor: int) -> "Levels":
        """Without the sizes up to n."""
        kept = [size for size in self.sizes if size > n]
        kept += [kept[-1] * factor**k for k in range(1, len(self.sizes[-3:]) - len(kept) + 1)]
        return self.with_sizes(*kept)

    @property
    def main(self) -> LevelDifference:
        """The term that carries the value. All others correct it."""
        return LevelDifference(self.sizes[0 if self.paired else -1], self.base)

    def correction(self, level: int) -> LevelDifference:
        """What a level adds to the one before, at the size of `main`."""
        return LevelDifference(self.main.n, self.steps[level], 0, self.steps[level - 1])

    def weights(self) -> dict[LevelDifference, np.ndarray]:
        """Each difference's weight in the value, the step's bias (by two rules) and N's bias."""
        pairs = itertools.product(self._by_size().items(), self._by_steps().items())
        return {
            LevelDifference(n, steps, fewer_n, fewer_steps): np.append(
                value * by_step, bias * by_step[VALUE]
            )
            for ((n, fewer_n), (value, bias)), ((steps, fewer_steps), by_step) in pairs
        }

    def _by_steps(self) -> dict[tuple[int, int], np.ndarray]:
        """Richardson's weights in dt. The bias that is left is the gap between two extrapolations.

        The last two can agree by chance, so the two before give the bias a second size.
        """
        ratio, corrections = 2**self.order, np.zeros((len(self.steps), 3))
        change = np.array([-1, ratio]) / (ratio - 1)
        corrections[:, VALUE] = np.greater(self.steps, self.base)
        corrections[-1, VALUE] += 1 / (ratio - 1)
        corrections[-2:, STEP] = change
        corrections[-3:-1, EARLIER_STEP] = change / (2 * ratio)
        pairs = zip(self.steps[1:], self.steps, strict=False)
        return {(self.base, 0): np.eye(3)[VALUE]} | dict(zip(pairs, corrections[1:], strict=True))

    def _by_size(self) -> dict[tuple[int, int], np.ndarray]:
        """Richardson's weights in N.

        The bias is of order 1 / N, or at a kink, as of |E x| at 0, 1 / √N.
        """
        sizes = self.sizes if self.paired else self.sizes[-3:]
        usual = _limit(sizes, [1])
        weights = np.stack([usual, usual - _limit(sizes, [0.5, 1][: len(sizes) - 1])], axis=1)
        if not self.paired:
            return {(n, 0): row for n, row in zip(sizes, weights, strict=True)}
        pairs = zip(sizes, (0, *sizes), strict=False)
        return dict(zip(pairs, np.cumsum(weights[::-1], axis=0)[::-1], strict=True))


def _limit(sizes: tuple[int, ...], powers: list[float]) -> np.ndarray:
    """The weights on the last few sizes that cancel each N^-power."""
    last = np.array(sizes[-len(powers) - 1 :]) / sizes[-1]
    weights = np.linalg.solve(last ** -np.array([0, *powers])[:, None], np.eye(len(last))[0])
    return np.append(np.zeros(len(sizes) - len(last)), weights)
