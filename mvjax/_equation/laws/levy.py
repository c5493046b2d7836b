"""What the package asks of a Lévy measure."""

import abc
import dataclasses
from typing import Any, ClassVar, Generic, TypeVar

import equinox as eqx
from jax import Array

from mvjax._equation.laws.interface import is_out_of_range
from mvjax._equation.laws.rules import Rule
from mvjax._equation.measure import Measure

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
    is kept with the probability `acceptance`, and otherwise all are. Outside a run, `noise_dt` is
    None.
    """

    measure: M
    noise_dt: Any = None
    thinned: ClassVar[bool] = False
    state_dependent: ClassVar[bool] = False
    whole_increments: ClassVar[bool] = False  # Whether a step's sum is drawn, and no candidates.

    @property
    def common(self) -> bool:
        """Whether a replica's particles share the candidates."""
        return False

    @property
    def has_own_events(self) -> bool:
        return not (self.common or self.whole_increments)

    def if_linear(self) -> "Source":
        """The source to use if γ is linear in z."""
        return self

    @property
    def tail_index(self) -> Any:
        """The power from which on the marks have no moments, or None."""
        return None

    @property
    def out_of_range(self) -> Any:
        """Whether a traced parameter is one that the measure's constructor would have refused."""
        return (self.rate < 0) | is_out_of_range(self.marks)

    @property
    def compensation(self) -> Any:
        """1 if the jumps are compensated and else 0.

        It is traced if that depends on a parameter.
        """
        return float(self.compensated)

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

    @abc.abstractmethod
    def fine_rule(self, count: int) -> Rule:
        """A quadrature of about `count` nodes, for an integrand that need not be smooth."""

    @property
    def is_finite(self) -> bool:
        """Whether `quadrature` lists every mark."""
        return False

    @property
    def has_gauss_rule(self) -> bool:
        """Whether `quadrature` is known to be right for a smooth integrand."""
        return True

    @property
    def may_refine(self) -> bool:
        """Whether `fine_rule` may take the place of `quadrature`."""
        return True

    def intensity(self, t: Array, x: Array, mu: Measure) -> Any:
        return 1.0

    def acceptance(self, t: Array, x: Array, mu: Measure, z: Array) -> Any:
        return 1.0

    def mean_mark(self) -> Any:
        """The quadrature's mean node, if it is known in closed form."""
        return None

    def small_jumps(self) -> tuple[Any, Any] | None:
        """The drift and the noise level that stand in for jumps too small to simulate."""
        return None

    def small_rule(self) -> tuple[Any, Any]:
        """Nodes and masses for the largest of the jumps that are too small to simulate."""
        raise NotImplementedError


def source_of(measure: LevyMeasure, noise_dt: Any = None) -> Source:
    """How a Lévy measure is simulated, on a noise grid of the spacing `noise_dt`."""
    return dataclasses.replace(measure._source(), noise_dt=noise_dt)
