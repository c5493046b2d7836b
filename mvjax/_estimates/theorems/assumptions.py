"""Search for a model's constants, and for points that refute the paper's assumptions."""

import functools
import math
from collections.abc import Mapping

import jax
import numpy as np
from jax import Array

from mvjax._base.checks import check_count, check_positive, check_real
from mvjax._base.settings import with_engine_settings
from mvjax._compiler.rewrites import without_effects
from mvjax._compiler.runtime import fast_compile_options
from mvjax._compiler.usercode import only_called_directly
from mvjax._equation.laws import particle_shape
from mvjax._equation.model import (
    Dynamics,
    Model,
    ModelInfo,
    check_model,
    defines,
    flattened,
    particle_params_of,
    representative,
    with_float_fields,
)
from mvjax._estimates.theorems.ratios import CLOUD_ROWS, POINT_ROWS, Ratios
from mvjax._estimates.theorems.search import NARROW, WIDE, Peak, Ratio, maximise
from mvjax._estimates.theorems.theorems import CONSTANTS, AssumptionReport, Violation, judge
from mvjax._estimates.theorems.units import check_units
from mvjax._solver.noise import key_words

_RUNAWAY = 3  # A supremum that grows this much from the narrow region to the wide one is infinite.
_NOISE = 1e-9
_UNBOUNDED = {
    "L0": "b1 is not Lipschitz with the weight 1 + |x1|^2q + |x2|^2q",
    "L2": "the cross term of b1 has no upper bound",
    "L4": "the cross term of b1 is not Lipschitz with its weight",
    "L5": "b2 is not Lipschitz in x and W2",
    "lambda3": "g or γ is not Lipschitz in x and W2",
}


@with_engine_settings
@only_called_directly
def check_assumptions(
    model: Model,
    *,
    key: Array,
    dim: int | None = None,
    constants: Mapping[str, float] | None = None,
    delta: float = 0.99,
) -> AssumptionReport:
    """Estimate the paper's constants for a model, and say which of its theorems apply.

    The search covers points up to 1000 from the origin and clouds of 8 particles. It can refute
    an assumption, but it cannot prove one.

    Args:
        model: The equation.
        key: A JAX key.
        dim: The dimension of a particle. The default is that of `model.initial_law()`.
        constants: Known values for any of "L0" to "L5", "lambda3" and "M0", which are taken on
            trust and not searched for. M0 bounds the noise, and may be infinite.
        delta: The δ in the step error's rate Δ^(2 / (2 + δ)), between 0 and 1.

    Returns:
        The constants, the margins, the theorems that apply and any violations. Print it.

    Raises:
        ValueError: If `constants` has an unknown name, or `delta` is out of range.

    Warns:
        AccuracyWarning: If the model's lengths or rates are far from 1, as the paper's are not.

    Examples:
        >>> report = mv.check_assumptions(model, key=key)
        >>> report.theorems["3.2"].applies  # The paper needs a stronger pull.
        False
    """
    check_model(model)
    model, start, *_ = flattened(model, model.initial_law())
    known, shape = _checked(constants or {}), particle_shape(start)
    if dim is not None and check_count("dim", dim) != math.prod(shape):
        shape = (int(dim),) if dim > 1 else ()
    if check_positive("delta", delta) >= 1:
        raise ValueError(f"delta={delta} is too large. Choose it between 0 and 1.")
    rng, model = np.random.default_rng(key_words(key)), with_float_fields(model)
    with jax.enable_x64():
        info = ModelInfo.of(model, shape)
        search = _ConstantSearch(Ratios(representative(model), shape), rng, known)
        search.check_growth()
        search.find_constants()
        search.check_compensator()
        dynamics = search.ratios.dynamics
        columns = math.prod(info.brownian_shape)
        check_units(dynamics)
        outside = _outside_the_paper(dynamics, model, info)
    found = {name: search.found[name] for name in CONSTANTS}
    setting = type(model).__name__, math.prod(shape), columns, float(model.growth), delta
    return judge(*setting, found, tuple(known), search.violations, outside)


def _checked(constants: Mapping[str, float]) -> dict[str, float]:
    if unknown := sorted(set(constants) - set(CONSTANTS)):
        raise ValueError(f"There is no constant {unknown[0]!r}. Choose from {list(CONSTANTS)}.")
    for name, value in constants.items():
        if value != math.inf:
            check_real(name, value, at_least=0)
    return {name: float(value) for name, value in constants.items()}


class _ConstantSearch:
    def __init__(self, ratios: Ratios, rng: np.random.Generator, known: dict[str, float]) -> None:
        self.ratios, self.rng, self.found = ratios, rng, dict(known)
        self.violations: list[Violation] = []

    def find_constants(self) -> None:
        ratios = self.ratios
        if ratios.q == 0:  # The cross term vanishes.
            self.found = {"L2": 0.0, "L3": math.inf, "L4": 0.0} | self.found
        self._upper("L0", ratios.L0, POINT_ROWS)
        self._lower("L1", ratios.minus_L1, "b1 does not pull these two points together")
        self._lower("L3", ratios.minus_L3, "the cross term of b1 is not dissipative far out")
        # Lowering L3 slightly keeps rounding errors out of L2.
        L3 = self.found["L3"] - 1e-6 * abs(self.found["L3"])
        self._upper("L2", functools.partial(ratios.L2, L3), POINT_ROWS)
        self._upper("L4", ratios.L4, POINT_ROWS)
        for name in ("L5", "lambda3", "M0"):
            self._upper(name, getattr(ratios, name), CLOUD_ROWS)

    def check_growth(self) -> None:
        lines = self.rng.normal(size=(64, self.ratios.dim))
        lines /= np.linalg.norm(lines, axis=1, keepdims=True)
        b1 = jax.vmap(without_effects(self.ratios.b1))
        b1 = jax.jit(b1, compiler_options=fast_compile_options())
        far, near = (np.linalg.norm(b1(lines * r.radius), axis=1) for r in (WIDE, NARROW))
        power = np.log10(far.max() / near.max()) if far.max() > 0 < near.max() else 0.0
        if abs((seen := max(power - 1, 0)) - self.ratios.q) > 0.1:
            message = (
                f"local_drift grows like |x|^{power:.2g}, but growth = {self.ratios.q:g}. "
                f"Set growth = {seen:.2g}"
            )
            witness = {"x": lines[far.argmax()] * WIDE.radius, "|b1|": far.max()}
            self.violations.append(Violation("growth", message, witness))

    def check_compensator(self) -> None:
        dynamics = self.ratios.dynamics
        if defines(dynamics.model, "compensator") and all(
            source.quadrature() is not None for source in dynamics.jumps.sources
        ):
            peak = self._peaks(self.ratios.compensator_gap, CLOUD_ROWS)[0]
            if peak.value > 5e-3:
                message = (
                    "compensator differs from ∫ γ ν(dz) by quadrature. It must include the rate. "
                    "If γ is not smooth in z, the quadrature may be the one that is off"
                )
                self.violations.append(Violation("compensator", message, peak.witness))

    def _peaks(self, ratio: Ratio, rows: int) -> list[Peak]:
        return maximise(ratio, (rows, self.ratios.dim + 1), self.rng)

    def _upper(self, name: str, ratio: Ratio, rows: int) -> None:
        if name in self.found:
            return
        wide, narrow = self._peaks(ratio, rows)
        self.found[name] = max(wide.value, narrow.value, 0.0)
        if self.found[name] == math.inf or wide.value > _RUNAWAY * max(narrow.value, _NOISE):
            self.found[name] = math.inf
            if name in _UNBOUNDED:
                reached = f"the ratio is {wide.value:.3g} here and grows as the search widens"
                how = "it is not finite here" if wide.value == math.inf else reached
                self.violations.append(Violation(name, f"{_UNBOUNDED[name]}: {how}", wide.witness))

    def _lower(self, name: str, negated: Ratio, meaning: str) -> None:
        if name in self.found:
            return
        wide, narrow = self._peaks(negated, POINT_ROWS)
        # L3 is a limit, which the wide region is nearer to.
        worst = wide if name == "L3" or wide.value >= narrow.value else narrow
        self.found[name] = 0.0 - worst.value
        if worst.value < 0 and _RUNAWAY * wide.value > narrow.value:
            self.found[name], meaning = 0.0, "the pull of b1 fades against |x|^q"
        if self.found[name] <= 0:
            message = f"{meaning}: {name} would be {0.0 - worst.value:.3g}, and must be positive"
            self.violations.append(Violation(name, message, worst.witness))


def _outside_the_paper(dynamics: Dynamics, model: Model, info: ModelInfo) -> list[str]:
    """The model's features that the paper does not cover. `dynamics` is one particle's."""
    sources = dynamics.jumps.sources
    features = {
        "coefficients that depend on time": info.depends_on_time,
        "common noise": dynamics.has_common_noise,
        "a jump rate that is a function": any(s.state_dependent for s in sources),
        "jumps of infinite activity": bool(dynamics.jumps.small),
        "stable jumps, which have no variance": any(s.tail_index is not None for s in sources),
        "common jumps": info.has_common_jumps,
        "Stratonovich noise": info.is_stratonovich,
        "walls": bool(info.walls),
        "integer leaves": info.has_integers,
        "delays": bool(info.delays),
        "selection": info.has_selection,
        "parameters that differ between particles": bool(particle_params_of(model)),
        "interaction through a graph": "neighbours" in info.measure.calls,
        "conditional means": "conditional" in info.measure.calls,
    }
    return [name for name, present in features.items() if present]
