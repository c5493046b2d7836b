"""Findings in words, and how they reach the user."""

import contextlib
import contextvars
import dataclasses
import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from mvjax._base.errors import warn_of_accuracy
from mvjax._base.words import percentage
from mvjax._measure.cell_list import radius_message
from mvjax._measure.particle_mesh import mesh_message

# In the order of the rows of a verdict. Results store these, so add new ones at the end.
CAUSES: tuple[str, ...] = ("taming", "stiffness", "rounding", "start", "clock")
CAUSES += ("compensator", "cutoff", "batches", "mesh", "index", "radius", "walls")

USE_FLOAT64 = (
    'Use float64: call jax.config.update("jax_enable_x64", True) first and pass no float32 x0, or '
    "give a command --float64."
)
_APPROXIMATIONS = {
    "compensator": (
        "The compensator is not ∫ γ ν(dz): {error}. If the model has a compensator method, or the "
        "marks' law a quadrature, correct it, and put any other term in a drift. "
        "Otherwise no built-in rule suits this γ or law: "
        "write compensator(self, t, x, mu) in closed form, rate included."
    ),
    "cutoff": (
        "Jumps below the cutoff are not like the Gaussian that stands in for them: near t={t:.6g} "
        "one of the first four moments is off by {amount}. Pass a smaller cutoff= to the Lévy "
        "measure, or leave it out and lower dt."
    ),
    "batches": "RandomBatch's noise changes the answer: {error}. Raise its size, or lower dt.",
    "walls": (
        "The step is too long for the walls: what happens at them is off by {amount}. Within one "
        "step a particle may meet two walls, be reset twice, feel a fast drift or a fading noise, "
        "or jump out and back. Lower dt. Where the noise ends at 0, as √x does, a reflecting wall "
        "does harm: leave it out, and write jnp.sqrt(jnp.maximum(x, 0))."
    ),
    "index": (
        "By t={t:.6g}, the model indexes past an array's end for {amount} of the particles, and "
        "JAX uses the nearest entry. Lengthen the array, or if that entry is meant, say so with "
        "jnp.clip on the index."
    ),
}
_COLLECTED: contextvars.ContextVar[list["Finding"] | None] = contextvars.ContextVar(
    "findings", default=None
)


@dataclasses.dataclass(frozen=True)
class Finding:
    """One reason why a run is less accurate than it looks.

    Attributes:
        cause: "taming", "stiffness", "rounding" of the state, rounding of the "start", "clock",
            the jumps' "compensator" or "cutoff", random "batches", a "mesh", an "index", a
            cell list's "radius", or the "walls".
        size: The estimated relative error: of a variance, or of a mean against the spread or the
            distance travelled. For the clock it is that of the coefficients or the times, for a
            mesh or a radius that of the forces, and for a cutoff it may be that of the skewness or
            kurtosis. For an index it is the share of the particles.
        t: About when it is worst, among the save times.
        message: The same in words, with the fix.
    """

    cause: str
    size: float
    t: float
    message: str

    def __str__(self) -> str:
        return self.message


def findings_of(verdict: Any, scheme: str, t0: float, t1: float, dt: float) -> tuple[Finding, ...]:
    """Word a verdict. Of a batch of them, the worst of each cause is kept."""
    rows = np.asarray(verdict)
    if not rows[..., 0].any():
        return ()
    found, batch = [], rows.reshape(-1, *rows.shape[-2:]).swapaxes(0, 1)
    for cause, own in zip(CAUSES, batch, strict=False):
        size, steps, share = own[own[:, 0].argmax()].tolist()
        if size > 0:
            t = min(t0 + steps * dt, t1)
            message = _message(cause, size, t, scheme, dt, share * dt, rows.dtype.name)
            found.append(Finding(cause, size, t, message))
    if any(finding.cause == "stiffness" for finding in found) and scheme != "TamedEuler":
        found = [finding for finding in found if finding.cause != "taming"]  # Only a symptom.
    return tuple(found)


def _message(
    cause: str, size: float, t: float, scheme: str, dt: float, fine: float, dtype: str
) -> str:
    amount = percentage(size)
    error = f"the mean or the variance near t={t:.6g} is off by {amount}"
    precision = f"{USE_FLOAT64} Or measure" if dtype == "float32" else "Measure"
    if cause == "taming" and scheme == "TamedEuler":
        return (
            f"TamedEuler's taming changes the answer: {error}. Its formula takes x and t to be in "
            "units near 1. Use scheme=mv.TamedWeak2(), whose taming has no unit, or "
            "mv.SemiImplicit() if that one warns or refuses the model."
        )
    if cause == "taming":
        other = "" if scheme == "SemiImplicit" else ", or use scheme=mv.SemiImplicit()"
        return f"At dt={dt:g}, {scheme}'s taming changes the answer: {error}. Lower dt{other}."
    if cause == "stiffness":
        if 1 <= size < 99:  # Beyond that, taming or a blow-up decides.
            amount = f"a factor of about {size + 1:.2g}"
        other = "use scheme=mv.SemiImplicit(), with the fast terms in local_drift"
        if scheme == "SemiImplicit":
            other = "move any fast term that is linear in x to local_drift"
        return (
            f"The drift is too stiff for {scheme} at dt={dt:g}: near t={t:.6g} a variance is off "
            f"by {amount}. Choose dt={_rounded_down(fine):g} or less, or "
            f"{other}."
        )
    if cause == "mesh":
        return mesh_message(size, f" at t={t:.6g}")
    if cause == "radius":
        return radius_message(size, f" at t={t:.6g}")
    if cause in _APPROXIMATIONS:
        return _APPROXIMATIONS[cause].format(error=error, amount=amount, t=t)
    if cause == "rounding":
        return (
            f"Each step's move is spoilt by {dtype}'s rounding of x: the particles near t={t:.6g} "
            f"are off by {amount} of their spread or their travel. {precision} x from a nearer "
            "origin."
        )
    if cause == "start":
        return (
            f"x0 loses its spread when it is rounded to {dtype}, so the variance near t={t:.6g} is "
            f"off by {amount}. {precision} x from a nearer origin."
        )
    return (
        f"{dtype} cannot tell the times near t={t:.6g} apart: what depends on t is off by "
        f"{amount}. {precision} t from the run's start, so that t0=0."
    )


def _rounded_down(value: float) -> float:
    """To one significant digit."""
    unit = 10.0 ** math.floor(math.log10(value))
    return math.floor(value / unit + 1e-6) * unit


def report(findings: Iterable[Finding]) -> None:
    """Warn of the worst finding of each cause, unless a caller is `collecting` them."""
    if (collected := _COLLECTED.get()) is not None:
        collected.extend(findings)
        return
    for finding in {f.cause: f for f in sorted(findings, key=lambda f: f.size)}.values():
        warn_of_accuracy(finding.message)


@contextlib.contextmanager
def collecting() -> Iterator[list[Finding]]:
    """Keep this thread's findings in a list, in place of warning of them."""
    collected: list[Finding] = []
    token = _COLLECTED.set(collected)
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)


@contextlib.contextmanager
def warning_once() -> Iterator[None]:
    """Warn at the end, of the worst that many runs have found."""
    with collecting() as collected:
        yield
    report(collected)
