"""What Levenberg and Marquardt's method needs of a function to maximise, at K parameters."""

import abc
from typing import Any, NamedTuple

import numpy as np

_BLIND = 1e-8  # An eigenvalue of the information's correlations that differences cannot resolve.


class Iterate(NamedTuple):
    """The objective at the point `u`. `value` is -inf outside the model's domain."""

    u: np.ndarray
    value: float
    terms: Any = None  # Whatever else the objective wants back when it is asked for derivatives.


class Derivatives(NamedTuple):
    """The objective's gradient and curvature at a point.

    Attributes:
        scores: `(K, terms)`, the gradient of each term of the objective.
        information: `(K, K)`, which stands in for minus the Hessian: Fisher's information, or the
            Gauss-Newton matrix.
        fd_steps: `(K,)`, the steps of the finite differences that gave them, if any did.
        unit: `(K,)`, a scale for each parameter. The default is its standard error if all the
            others were known.
        floor: `(K, K)`, in those units: the information that noise alone could explain.
    """

    scores: np.ndarray
    information: np.ndarray
    fd_steps: np.ndarray
    unit: np.ndarray | None = None
    floor: np.ndarray | None = None

    @property
    def gradient(self) -> np.ndarray:
        return self.scores.sum(axis=1)

    @property
    def scatter(self) -> np.ndarray:
        """The outer product of the scores, which is the middle of a sandwich covariance."""
        return self.scores @ self.scores.T

    def axes(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The scaled information's eigenvalues and axes in the `free` entries, and the `unit`.

        An axis that the data do not inform gets the eigenvalue 0.
        """
        if (unit := self.unit) is None:
            own = np.sqrt(self.information.diagonal())
            unit = np.divide(1, own, out=np.zeros_like(own), where=own > 0)
        sizes, inner = np.linalg.eigh((unit[:, None] * self.information * unit)[np.ix_(free, free)])
        axes = np.eye(len(free))[:, free] @ inner
        floor = _BLIND if self.floor is None else np.einsum("ik,ij,jk->k", axes, self.floor, axes)
        return np.where(sizes > floor, sizes, 0), axes, unit

    def inverse(self, free: np.ndarray, damping: float = 0.0) -> np.ndarray:
        """The inverse of the damped information, in the directions that are free and informed."""
        sizes, axes, unit = self.axes(free)
        axes = unit[:, None] * axes[:, sizes > 0]
        return (axes / (sizes[sizes > 0] + damping)) @ axes.T

    def unidentified(self, free: np.ndarray) -> np.ndarray:
        """Which entries take part in a direction that the data do not inform."""
        sizes, axes, _ = self.axes(free)
        return np.linalg.norm(axes[:, sizes == 0], axis=1) > 0.02


class Objective(abc.ABC):
    """A log-likelihood, or minus half a sum of squared residuals that have a variance of 1.

    Either way, a fall of 1/2 from the maximum is one standard error.

    Attributes:
        is_costly: Whether to stop at a seventh of a standard error, and not at a fiftieth.
        roughness: How far the value may fall in a step that is this short, as simulation noise
            would explain that.
    """

    is_costly: bool = False
    roughness: float = 0.0

    @abc.abstractmethod
    def at(self, u: np.ndarray) -> Iterate: ...

    @abc.abstractmethod
    def derivatives(self, iterate: Iterate) -> Derivatives: ...

    @abc.abstractmethod
    def step_limits(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The longest steps down and up that each entry may take."""

    @abc.abstractmethod
    def pinned(self, u: np.ndarray, derivatives: Derivatives) -> np.ndarray:
        """Which entries are at a bound that the gradient pushes them against."""

    def theta(self, u: np.ndarray) -> np.ndarray:
        """The model's parameters at the point `u`."""
        return u

    def towards(self, u: np.ndarray, step: np.ndarray) -> np.ndarray:
        return u + step.clip(*self.step_limits(u))
