"""Write what the installed mvjax offers and stores, into a new folder named for its release.

    PYTHONPATH=tests python -m releases.record tests/releases/COMMIT

A release's folder never changes afterwards, and neither do the runs below.
"""

import dataclasses
import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from releases.api import public_api

import mvjax as mv
from mvjax._cli import main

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


def contents(sol):
    """All that a user can read from a solution, as arrays by name."""
    names = ["ts", "final", "xs", "observed", "ok", "key", "parameters"]
    leaves = jax.tree.leaves_with_path({name: getattr(sol, name) for name in names})
    settings = {f"settings.{k}": json.dumps(v) for k, v in dataclasses.asdict(sol.settings).items()}
    return {jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in leaves} | settings


def record(folder):
    folder.mkdir()
    (folder / "api.txt").write_text("\n".join(public_api()) + "\n")
    runs = {"plane": plane(), "ou": ou(checkpoint=mv.Checkpoint(folder / "ou-checkpoint"))}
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
