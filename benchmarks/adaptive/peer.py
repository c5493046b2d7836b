"""A case in diffrax, with its advised PID rule for an SDE."""

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np

from benchmarks.measuring import KEY

MOST_STEPS = 1024


def solvers(case):
    """Those that have an error estimate, and take the case's noise."""
    is_additive = case.noise(jnp.eye(case.x0.shape[1])).ndim == 1
    return [diffrax.Heun(), diffrax.ShARK() if is_additive else diffrax.SPaRK()]


def with_diffrax(case, solver):
    """From the tolerance to the moments and the number of steps, with the rejected ones."""

    def covariance(x):
        return jnp.atleast_2d(jnp.cov(x, bias=True))

    def drift(t, x, args):
        return case.drift(x, x.mean(axis=1, keepdims=True), covariance(x))

    def diffusion(t, x, args):
        g, shape = case.noise(covariance(x)), jax.ShapeDtypeStruct(x.shape, x.dtype)
        if g.ndim == 1:
            return lineax.DiagonalLinearOperator(jnp.broadcast_to(g[:, None], x.shape))
        return lineax.FunctionLinearOperator(lambda w: g @ w, shape)

    def moments(t, x, args):
        return jnp.stack([x.mean(axis=1), x.std(axis=1)])

    @jax.jit
    def run(x0, tolerance):
        times, t1 = jnp.asarray(case.times, x0.dtype), float(case.times[-1])
        area = (
            diffrax.BrownianIncrement
            if isinstance(solver, diffrax.Heun)
            else diffrax.SpaceTimeLevyArea
        )
        shape = jax.ShapeDtypeStruct(x0.T.shape, x0.dtype)
        path = diffrax.VirtualBrownianTree(0.0, t1, t1 * 2.0**-case.tree_depth, shape, KEY, area)
        control = diffrax.PIDController(tolerance, tolerance / 10, pcoeff=0.1, icoeff=0.3)
        sol = diffrax.diffeqsolve(
            diffrax.MultiTerm(diffrax.ODETerm(drift), diffrax.ControlTerm(diffusion, path)),
            *(solver, 0.0, t1, t1 * 2**-20, x0.T),
            saveat=diffrax.SaveAt(ts=times, fn=moments),
            stepsize_controller=diffrax.ClipStepSizeController(control, step_ts=times),
            max_steps=MOST_STEPS,
            throw=False,
        )
        return sol.ys, sol.stats["num_steps"]

    compiled = run.lower(case.x0, np.float32(1)).compile()
    return lambda tolerance: compiled(case.x0, np.float32(tolerance))
