"""Write what the installed mvjax offers and stores, into a new folder named for its release.

    PYTHONPATH=tests python -m releases.record tests/releases/COMMIT

A release's folder never changes afterwards, and neither do the runs below. New ones may be added.
"""

import dataclasses
import json
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from releases.api import public_api

import mvjax as mv
from mvjax._commands.cli import main

OU = {"a": -1.0, "b": 0.5, "sigma": 0.5, "rate": 2.0, "mark_scale": 0.5}
SAVES = [0.8, 1.5]


def plane():
    options = {"n": 5, "t1": 1, "dt": 0.25, "save_at": [0, 0.4, 1], "key": jax.random.key(1)}
    return mv.solve(mv.models.Example3(), mv.Normal([1.0, -1.0], 0.5), **options)


def observe(t, mu):
    return {"moments": (mu.mean(), [mu.var()]), "wave": mu.expect(lambda x: jnp.exp(1j * x))}


def ou(t1=SAVES[-1], kind=mv.models.MeanFieldOU, **options):
    options = {"n": 2000, "replicas": 2, "observe": observe, "key": jax.random.key(2)} | options
    times = {"t0": 0.5, "t1": t1, "dt": 0.125, "save_at": sorted({*SAVES, t1})}
    return mv.solve(kind(**OU), mv.Normal(1.0, 0.5), **times, **options)


class Walled(mv.Model):
    """Its results need format 2: they hold hits, and a value for each particle."""

    speed: float = mv.PerParticle(mv.Uniform(0.0, 2.0))

    def mean_field_drift(self, t, x, mu):
        return self.speed + 0.1 * mu.flux() - mu.absorbed()

    def diffusion(self, t, x, mu):
        return 0.5

    def boundary(self):
        return mv.Absorb(low=0.0), mv.Reset(high=1.0, to=0.5)


def walled(t1=1.0, **options):
    options = {"n": 300, "replicas": 2, "key": jax.random.key(3)} | options
    times = {"t1": t1, "dt": 2**-6, "save_at": sorted({0.5, 1.0, t1})}
    return mv.solve(Walled(), mv.Uniform(0.1, 0.9), **times, **options)


class Balanced(mv.Scheme):
    """A user's scheme, whose checkpoint holds a digest of its code."""

    def step(self, step, cloud):
        def change(x, mu, dw):
            return jnp.tanh(step.drift(step.t, x, mu) * step.h + step.noise(step.t, x, mu, dw))

        return step.move(cloud, change)


def balanced(t1=0.5, **options):
    options = {"n": 100, "key": jax.random.key(5), "save_at": sorted({0.5, t1})} | options
    model = mv.models.MeanFieldOU(**OU)
    return mv.solve(model, mv.Normal(), t1=t1, dt=2**-5, scheme=Balanced(), **options)


def stiff():
    """A result with a finding."""
    model = mv.models.MeanFieldOU(**OU | {"a": -12.0})
    with warnings.catch_warnings(action="ignore", category=mv.AccuracyWarning):
        return mv.solve(model, mv.Normal(), n=200, t1=2.0, dt=0.125, key=jax.random.key(4))


def contents(sol):
    """All that a user can read from a solution, as arrays by name."""
    names = ["ts", "final", "xs", "observed", "ok", "key", "parameters"]
    names += ["accurate", "hit_time", "hit_count", "per_particle"]
    leaves = jax.tree.leaves_with_path({name: getattr(sol, name) for name in names})
    texts = {f"settings.{k}": json.dumps(v) for k, v in dataclasses.asdict(sol.settings).items()}
    texts["findings"] = json.dumps([(f.cause, f.size, f.t) for f in sol.findings])
    return {jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in leaves} | texts


def record(folder):
    folder.mkdir()
    (folder / "api.txt").write_text("\n".join(public_api()) + "\n")
    runs = {
        "plane": plane(),
        "stiff": stiff(),
        "ou": ou(checkpoint=mv.Checkpoint(folder / "ou-checkpoint")),
        "walled": walled(checkpoint=mv.Checkpoint(folder / "walled-checkpoint")),
        "balanced": balanced(checkpoint=mv.Checkpoint(folder / "balanced-checkpoint")),
    }
    for name, sol in runs.items():
        mv.save(folder / f"{name}.nc", sol)
        np.savez_compressed(folder / f"{name}-contents.npz", **contents(sol))
    main(["paper", "--out", str(folder)])
    for unwanted in [*folder.glob("*.png"), *folder.glob("*/.lock")]:
        unwanted.unlink()
    for marker in folder.rglob("commit_success.txt"):
        marker.write_text("")  # Orbax writes the folder's full path here, and never reads it.


if __name__ == "__main__":
    record(Path(sys.argv[1]))
