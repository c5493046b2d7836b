"""Figure 4: Example 2's mean-square error against the step and the number of particles."""

import dataclasses
from functools import partial

from jax import Array
from matplotlib.figure import Figure

from mvjax import plots
from mvjax._commands.paper.common import Claim, Outcome
from mvjax._estimates.studies import Convergence, chaos_error, strong_error
from mvjax.models import Example2

STEP_RATE = 2 / (2 + 0.99)  # The paper's bound, at its δ.
NOTE = (
    "Figure 4: the paper compares N particles at Δ = 2^-6 with 10000 at Δ = 2^-9. On shared noise "
    "that measures the step's error, which does not depend on N and is over 100 times the "
    "particles'. With both at Δ = 2^-6 the error falls like 1/N - 1/10000, faster than the bound."
)


def run(key: Array) -> Outcome:
    model, x0, ns = Example2(), Example2().initial_law(), [500, 1000, 1500, 2000, 2500]
    chaos = partial(chaos_error, model, x0, t1=5.0, dt=2**-6, ns=ns, reference_n=10_000, key=key)
    equal = chaos(replicas=256)
    as_written = chaos(replicas=8, reference_dt=2**-9)
    dts = [2.0**-k for k in range(4, 9)]
    step = strong_error(model, x0, t1=5.0, dts=dts, n=5000, reference_dt=2**-10, key=key)
    step = dataclasses.replace(step, theory=step.sizes**STEP_RATE, theory_label="$Δ^{2/(2+δ)}$")
    claims = [
        _claim("Example2: the step's error falls at least like Δ^0.67", step, STEP_RATE),
        _claim("Example2: the error falls like N^-0.5, as the paper tests it", as_written, -0.5),
        _claim("Example2: the error falls at least like N^-0.5, at equal steps", equal, -0.5),
    ]

    def draw(canvas: Figure) -> None:
        left, right = canvas.subplots(1, 2)
        plots.convergence(step, ax=left).set_title("(a) N = 5000, against $Δ = 2^{-10}$")
        plots.convergence(as_written, ax=right, label="reference at $2^{-9}$ (paper)", theory=False)
        equal_steps = dataclasses.replace(equal, theory_label="$N^{-1/2}$")
        plots.convergence(equal_steps, ax=right, label="reference at $2^{-6}$")
        right.set_title("(b) $Δ = 2^{-6}$, against N = 10000")
        canvas.suptitle(
            "Figure 4. Example 2. Bars are two standard errors; slopes have 95% intervals"
        )

    return Outcome(claims, (10, 4.2), draw, NOTE)


def _claim(text: str, result: Convergence, bound: float) -> Claim:
    low, high = result.slope_interval
    numbers = {name: getattr(result, name).tolist() for name in ("sizes", "error", "stderr")}
    return Claim(
        text,
        f"slope {result.slope:.2f} (95%: {low:.2f} to {high:.2f})",
        low >= bound if bound > 0 else high <= bound,
        numbers | {"slope": result.slope, "slope_interval": [low, high]},
    )
