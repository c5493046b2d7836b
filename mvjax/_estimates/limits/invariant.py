"""The invariant measure, to a requested accuracy."""

import dataclasses

import jax
import numpy as np
from jax import Array
from jaxtyping import PyTree

from mvjax._base.checks import check_positive
from mvjax._base.errors import ConvergenceError, UnsupportedError
from mvjax._base.progress import progress_bar
from mvjax._base.settings import with_engine_settings
from mvjax._compiler.runtime import device_of, is_cpu_target
from mvjax._compiler.usercode import only_called_directly
from mvjax._equation.laws import check_law, particle_shape
from mvjax._equation.model import (
    Model,
    ModelInfo,
    check_model,
    flattened,
    particle_params_of,
    with_float_fields,
)
from mvjax._estimates.limits.arguments import Tolerance, observer_or_default
from mvjax._estimates.limits.averaging import TimeAverage
from mvjax._estimates.limits.burn_in import burn_in
from mvjax._estimates.limits.chains import REPLICAS, Chains, TimeBudget, draw_particles
from mvjax._estimates.limits.invariant_result import InvariantMeasure
from mvjax._solver.loop import Observer
from mvjax._solver.monitors import report
from mvjax._solver.noise import key_words
from mvjax._solver.schemes import accurate_scheme
from mvjax._solver.step import Scheme


@with_engine_settings
@only_called_directly
def invariant_measure(
    model: Model,
    x0: PyTree,
    observe: Observer | None = None,
    *,
    key: Array,
    atol: PyTree = None,
    rtol: float | None = None,
    budget: float = 120.0,
    progress: bool = False,
    scheme: Scheme | None = None,
    throw: bool = True,
) -> InvariantMeasure:
    """Find `observe`'s stationary value, choosing the burn-in, the step, N and the run's length.

    Args:
        model: An equation whose coefficients do not depend on time.
        x0: A law to start from. Some systems start above it and some below.
        observe: As in `solve`. The default gives the mean and the variance.
        key: A JAX key.
        atol: The error to accept, in the units of `observe`: one number, or a pytree like its
            result. With neither tolerance it is 0.001.
        rtol: The same as a share of each value. With both, the error may be their sum.
        budget: The most seconds to spend.
        progress: Whether to draw a progress bar.
        scheme: The default is `TamedWeak2` where it applies. With `mv.SemiImplicit()`, the step
            need not follow the fastest modes of `local_drift`.
        throw: Whether to raise if the budget ends before the tolerance is met. If not, the estimate
            so far is returned with a warning, and its `converged` is false.

    Returns:
        The value, a 95% bound on its error with the parts of that, and a sample of the law.

    Raises:
        TypeError: If the call is under `jit`, `vmap` or `grad`.
        ConvergenceError: If the system does not settle, different starts settle on different laws,
            or the budget runs out. With `throw=False`, only if it does before the system settles.

    Examples:
        >>> result = mv.invariant_measure(model, law, key=key, atol=0.01)
        >>> print(f"{result.value['var']:.1f}")
        0.5
    """
    check_model(model)
    key_words(key)
    model, x0, observe, tree = flattened(model, x0, observer_or_default(observe))
    check_law(x0)
    accepted, budget = Tolerance(atol, rtol), check_positive("budget", budget)
    model, shape = with_float_fields(model), particle_shape(x0)
    if particle_params_of(model):
        raise ValueError(
            "invariant_measure changes N as it goes, and averaging over time does not remove the "
            "error of one draw of a mv.PerParticle. Run mv.solve with replicas= for a long time."
        )
    info = ModelInfo.of(model, shape)
    if info.has_selection:
        raise UnsupportedError(
            "invariant_measure pairs paths to find its errors, and selection parts them. Use "
            "mv.expectation at a late t1, or run mv.solve with replicas= for a long time."
        )
    if info.delays:
        raise UnsupportedError(
            "invariant_measure changes its step and its particles as it goes, and so would lose "
            "the past that this model reads. Run mv.solve with replicas= for a long time."
        )
    if info.depends_on_time:
        raise ValueError(
            f"{type(model).__name__} depends on t, so it has no invariant measure. Fix t in its "
            "coefficients, or follow it with mv.solve."
        )
    plenty = 2**13 if is_cpu_target(device_of((model, x0, key))) else 2**17
    n = 2**8 if info.measure.sums_over_pairs else plenty
    draws, noise = jax.random.split(key)
    with progress_bar("Time budget", budget, progress) as show:
        scheme = accurate_scheme(model, shape, scheme, info)
        chains = Chains(model, scheme, observe, noise, TimeBudget(budget, show), accepted)
        clouds = np.split(draw_particles(x0, n * REPLICAS, draws), REPLICAS)
        try:
            result = TimeAverage(chains, burn_in(chains, clouds)).finish(throw)
        except ConvergenceError:
            report(finding for finding in chains.findings if finding.cause == "rounding")
            raise
    report(chains.findings)
    return (
        dataclasses.replace(result, particles=tree.unflatten(result.particles)) if tree else result
    )
