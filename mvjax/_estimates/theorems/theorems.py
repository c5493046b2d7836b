"""What the theorems of Sun, Zhang and Song say, given a model's constants."""

import dataclasses
import math
import textwrap
from typing import Any

import numpy as np

CONSTANTS = ("L0", "L1", "L2", "L3", "L4", "L5", "lambda3", "M0")

_CONDITIONS = {
    "ergodicity": "L1 - L5 - 4λ3 - 1",
    "scheme_ergodicity": "min(L1, 2 L3) - 1 - 6 L5 - 2(m+1)λ3",
    "uniform_chaos": "2 L1 - 3 L5 - 6λ3 - 1",
    "uniform_step_error": "2 L1 - 2 L5 - 8λ3 - 3",
}
# The statement, the margins that must be positive, and whether the noise must be bounded.
_THEOREMS = {
    "3.2": ("the equation is exponentially ergodic", ["ergodicity"], False),
    "4.7": ("tamed Euler is exponentially ergodic, for Δ < Δ*", ["scheme_ergodicity"], False),
    "5.4": ("chaos propagates at the rate φ(N), in finite time", [], False),
    "5.8": ("the step's mean-square error is O(Δ^(2/(2+δ))), in finite time", [], False),
    "5.11": ("the scheme's invariant law tends to the true one", ["scheme_ergodicity"], False),
    "6.2": ("chaos propagates uniformly in time", ["uniform_chaos"], False),
    "6.5": ("the step's error is uniform in time, for Δ < Δ**", ["uniform_step_error"], True),
    "6.6": (
        "the invariant laws converge with a rate, for Δ < min(Δ*, Δ**)",
        ["scheme_ergodicity", "uniform_step_error"],
        True,
    ),
}
_CAVEAT = (
    "A search can refute an assumption but cannot prove it. The conditions are sufficient and "
    "not necessary: where one fails, the theorem says nothing either way."
)


@dataclasses.dataclass(frozen=True, eq=False)
class Violation:
    """An assumption that fails, and the points that show it."""

    assumption: str
    message: str
    witness: dict[str, Any]

    def __str__(self) -> str:
        with np.printoptions(precision=4, linewidth=10_000):
            shown = (
                f"{k} = {np.squeeze(v).tolist() if np.size(v) == 1 else np.ravel(v)}"
                for k, v in self.witness.items()
            )
            return f"{self.assumption}: {self.message}. Witness: {', '.join(shown)}"


@dataclasses.dataclass(frozen=True)
class Theorem:
    """One theorem. `margin` is that of its tightest condition, and `reason` why it fails."""

    statement: str
    condition: str
    margin: float | None
    applies: bool
    reason: str


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class AssumptionReport:
    """A model against the paper's assumptions. Print it.

    Attributes:
        model: The model's name.
        dim: The dimension d.
        noise_dim: The number m of Brownian motions.
        growth: The declared q.
        constants: "L0" to "L5", "lambda3", and "M0", the bound on the noise.
        given: The constants that were passed in.
        margins: "ergodicity", "scheme_ergodicity", "uniform_chaos" and "uniform_step_error".
            A condition holds if its margin is positive.
        theorems: By their numbers in the paper, such as "3.2".
        rates: The rates of W2², "lambda_star" for the equation and "lambda_bar_star" for the
            scheme. One that is not proven is None.
        step_bounds: "dt_star" and "dt_star_star", or None.
        moments: The order of the moment that the initial law needs, for "chaos" and "step_error".
        violations: The assumptions that the search refuted.
    """

    model: str
    dim: int
    noise_dim: int
    growth: float
    constants: dict[str, float]
    given: tuple[str, ...]
    margins: dict[str, float]
    theorems: dict[str, Theorem]
    rates: dict[str, float | None]
    step_bounds: dict[str, float | None]
    moments: dict[str, float]
    violations: list[Violation]

    def __repr__(self) -> str:
        def listed(names: Any, values: Any) -> str:
            texts = ["none" if value is None else f"{value:.4g}" for value in values]
            return ", ".join(f"{name} = {text}" for name, text in zip(names, texts, strict=True))

        marked = [f"{name} (given)" if name in self.given else name for name in self.constants]
        lines = [
            f"{self.model}, with d = {self.dim}, m = {self.noise_dim} and q = {self.growth:g}",
            f"Constants: {listed(marked, self.constants.values())}",
            *(f"Violated: {violation}" for violation in self.violations),
        ]
        for number, theorem in self.theorems.items():
            margin = "" if theorem.margin is None else f", margin {theorem.margin:.4g}"
            verdict = "applies" if theorem.applies else f"does not apply, as {theorem.reason}"
            lines.append(f"Theorem {number}: {theorem.statement}")
            lines.append(f"    needs {theorem.condition}{margin}: {verdict}")
        lines += [
            f"Proven rates of W2²: {listed(['λ*', 'λ̄*'], self.rates.values())}",
            f"Proven step bounds: {listed(['Δ*', 'Δ**'], self.step_bounds.values())}",
            f"The initial law needs a finite moment of order above {self.moments['chaos']:.3g} "
            f"for chaos, and of order {self.moments['step_error']:.3g} for the step's error.",
        ]
        if self.growth == 0:
            lines.append("The paper takes q > 0. Here |x|^q is read as 0.")
        lines.append(_CAVEAT)
        return "\n".join(textwrap.fill(line, 100, subsequent_indent="    ") for line in lines)


def judge(
    model: str,
    dim: int,
    m: int,
    q: float,
    delta: float,
    constants: dict[str, float],
    given: tuple[str, ...],
    violations: list[Violation],
    outside: list[str],
) -> AssumptionReport:
    """Work out the margins, and from them the theorems, the rates and the bounds."""
    L0, L1, L2, L3, L4, L5, lambda3, M0 = constants.values()
    margins = {
        "ergodicity": L1 - L5 - 4 * lambda3 - 1,
        "scheme_ergodicity": min(L1, 2 * L3) - 1 - 6 * L5 - 2 * (m + 1) * lambda3,
        "uniform_chaos": 2 * L1 - 3 * L5 - 6 * lambda3 - 1,
        "uniform_step_error": 2 * L1 - 2 * L5 - 8 * lambda3 - 3,
    }
    obstacles = [f"the paper does not cover {feature}" for feature in outside]
    obstacles += [f"the assumption on {v.assumption} fails" for v in violations]
    theorems = {k: _theorem(*row, margins, M0, obstacles) for k, row in _THEOREMS.items()}

    rates: dict[str, float | None] = dict.fromkeys(["lambda_star", "lambda_bar_star"])
    bounds: dict[str, float | None] = dict.fromkeys(["dt_star", "dt_star_star"])
    if theorems["3.2"].applies:
        rates["lambda_star"] = 2 * L1 - 1 - 2 * L5 - 4 * lambda3
    if theorems["4.7"].applies:
        rate = rates["lambda_bar_star"] = margins["scheme_ergodicity"] / 2
        rho = L1 - 1 - 6 * L5 - 2 * (m + 1) * lambda3
        roots = [(L1, 2 * L2), (rate, 8 * (3 * L0 + 4 * L4)), (rho, 4 * L0)]
        bounds["dt_star"] = min(1, 1 / rho, *((a / b) ** 2 for a, b in roots if b))
    if theorems["6.5"].applies:
        kappa = 2 * (L1 - 1 - L5)
        root = kappa / (2 * (24 * L0 + 2 + 10 * L5))
        bounds["dt_star_star"] = min(1, root**2, 1 / (kappa / 4 + 6 * L5))
    moments = {"chaos": 4.0, "step_error": max(2 * (2 * q + 1), 2 * q * (2 + delta) / delta)}
    return AssumptionReport(
        model, dim, m, q, constants, given, margins, theorems, rates, bounds, moments, violations
    )


def _theorem(
    statement: str,
    needs: list[str],
    bounded: bool,
    margins: dict[str, float],
    M0: float,
    obstacles: list[str],
) -> Theorem:
    margin = min((margins[name] for name in needs), default=None)
    reasons = list(obstacles)
    if margin is not None and not margin > 0:
        reasons.append("the margin is not positive")
    if bounded and math.inf == M0:
        reasons.append("the noise is unbounded")
    conditions = [f"{_CONDITIONS[name]} > 0" for name in needs]
    if bounded:
        conditions.append("bounded noise")
    condition = " and ".join(conditions) or "only the standing assumptions and moments"
    return Theorem(statement, condition, margin, not reasons, " and ".join(reasons[:2]))
