"""What the package asks of a Lévy measure."""

import abc
import dataclasses
from typing import Any, ClassVar, Generic, TypeVar

import equinox as eqx
from jax import Array

from mvjax._measure.measure import Measure

# Candidates come this much faster than thinning needs. Some are then always rejected, which
# the derivative of the likelihood needs even where the rate meets its bound.
HEADROOM = 1.25


class LevyMeasure(eqx.Module):
    """The parameters of a Lévy measure, as a user gives them."""

    compensated: eqx.AbstractVar[bool]

    @abc.abstractmethod
    def _source(self) -> "Source": ...


M = TypeVar("M", bound=LevyMeasure)


@dataclasses.dataclass(frozen=True, eq=False)
class Source(abc.ABC, Generic[M]):
    """A Lévy measure as it is simulated.

    Candidates arrive at `rate`, with marks from the law `marks`. If the source is `thinned`, each
    is kept with the probability `acceptance`, and otherwise all are.
    """

    measure: M
    thinned: ClassVar[bool] = False
    state_dependent: ClassVar[bool] = False

    @property
    def compensated(self) -> bool:
        return self.measure.compensated

    @property
    @abc.abstractmethod
    def rate(self) -> Any: ...

    @property
    @abc.abstractmethod
    def marks(self) -> Any: ...

    @property
    @abc.abstractmethod
    def count_parameters(self) -> Any:
        """The parameters that change which jumps happen, where paths have no derivative."""

    @abc.abstractmethod
    def quadrature(self) -> tuple[Any, Any] | None:
        """Nodes and weights for the jumps that are kept, up to the factor `intensity`."""

    def intensity(self, t: Array, x: Array, mu: Measure) -> Any:
        return 1.0

    def acceptance(self, t: Array, x: Array, mu: Measure, z: Any) -> Any:
        return 1.0

    def mean_mark(self) -> Any:
        """The quadrature's mean node, if it is known in closed form."""
        return None

    def small_jumps(self) -> tuple[Any, Any] | None:
        """The drift and the noise level that stand in for jumps too small to simulate."""
        return None


def source_of(measure: LevyMeasure) -> Source:
    """How a Lévy measure is simulated."""
    return measure._source()
