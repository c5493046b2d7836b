"""What makes two runs the same run, so that one may resume the other."""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from mvjax._base.compiling import compiled
from mvjax._base.trees import is_parameter
from mvjax._engine.observing import look
from mvjax._engine.stretches import Run
from mvjax._engine.watchers import Request
from mvjax._measure.measure import Measure
from mvjax._model.dynamics import Dynamics
from mvjax._model.fields import describe
from mvjax._model.model import Model, noise_growth_of
from mvjax._model.traits import trial_measure
from mvjax._storage.hosts import on_host

_SAMPLED = 8


def identify(request: Request, run: Run) -> dict[str, Any]:
    """Facts that must be equal, and fingerprints that must agree to rounding.

    Fingerprints are values of the user's functions. Unlike their text or their compiled form,
    those outlast a new comment, device count or version of JAX.
    """
    problem, grid, observe = run.walk.problem, request.grid, request.observe
    layout, start = problem.layout, run.position.state
    parameters, structure = describe(problem.model)
    facts = {
        "model": type(problem.model).__name__,
        "growth": float(problem.model.growth),
        **{f"parameter {name}": _summary(value) for name, value in parameters.items()},
        **{f"field {name}": text for name, text in structure},
        "scheme": type(problem.scheme).__name__,
        "key": request.key.tolist(),
        **{"t0": grid.t0, "dt": grid.dt, "noise_dt": grid.noise_dt},
        **{"n": layout.n, "replicas": layout.replicas},
        **{"particle shape": list(layout.shape), "dtype": layout.dtype.name},
    }
    if "noise_growth" not in parameters and (r := float(noise_growth_of(problem.model))):
        facts["noise_growth"] = r
    prints = {
        "x0": look(problem, start, grid.t0, _start),
        "the model's equation": _equation(problem.model, np.zeros(layout.shape, layout.dtype)),
        "observe": observe and look(problem, start, grid.t0, observe),
    }
    return {"facts": facts, "fingerprints": {k: _numbers(v) for k, v in prints.items()}}


def differences(stored: dict[str, Any], current: dict[str, Any]) -> list[str]:
    old, new = stored["facts"], current["facts"]
    changed = [
        f"{name} was {old.get(name)} and is now {new.get(name)}"
        for name in old | new
        if old.get(name) != new.get(name)
    ]
    return changed or [
        f"{name} has changed"
        for name, values in stored["fingerprints"].items()
        if not _agree(values, current["fingerprints"][name])
    ]


def _agree(a: list[float], b: list[float]) -> bool:
    return len(a) == len(b) and np.allclose(a, b, rtol=2e-5, atol=2e-6, equal_nan=True)


def _summary(value: Any) -> Any:
    array = np.asarray(value, float)
    return array.tolist() if array.size <= 8 else hashlib.sha256(array.tobytes()).hexdigest()[:16]


def _numbers(tree: Any) -> list[float]:
    leaves = [
        np.abs(leaf) if np.iscomplexobj(leaf) else leaf
        for leaf in map(on_host, jax.tree.leaves(tree))
    ]
    return [float(v) for leaf in leaves for v in (leaf.size, *leaf.ravel()[: 4 * _SAMPLED])]


def _start(t: Array, mu: Measure) -> Any:
    spread = jnp.sqrt(mu.var())
    return mu.mean() + 10 * spread, spread, 2 + mu.expect(jnp.sin)


@compiled
def _equation(model: Model, like: Any) -> Any:
    dynamics = Dynamics(model, like.shape, like.dtype)
    cloud = np.linspace(-1.3, 2.9, _SAMPLED * like.size).reshape(-1, *like.shape).astype(like.dtype)
    t, mu = jnp.zeros((), like.dtype), trial_measure(jnp.asarray(cloud))

    def at(x: Array) -> Any:
        marks = [z + 0.7 for z in map(jnp.asarray, dynamics.jumps.zero_marks)]
        jumps = [dynamics.jumps.size(k, t + 0.6, x, mu, z) for k, z in enumerate(marks)]
        return dynamics.all_coefficients(t + 0.6, x, mu), jumps

    measures = [source.measure for source in dynamics.jumps.sources]
    laws = [leaf for leaf in jax.tree.leaves(measures) if is_parameter(leaf)]
    return jax.vmap(at)(jnp.asarray(cloud)), [jnp.asarray(leaf) for leaf in laws]
