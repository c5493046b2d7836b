"""A run's arrays, to and from a checkpoint's steps."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from mvjax._engine.eager import Run
from mvjax._engine.grid import Place
from mvjax._engine.kernels import begin, look, verdict


class Shelf:
    """Moves a run's arrays, without padding so that any devices can read them, to and from disk."""

    def __init__(self, ocp: Any, manager: Any, run: Run, directory: Path) -> None:
        self.args, self.manager, self.run, self.directory = ocp.args, manager, run, directory
        self.stored: Any = None

    def store(self) -> None:
        run, args = self.run, self.args
        if self.stored == (run.place, len(run.saved)):
            return
        arrays = {"x": look(run.problem, run.state, 0.0, None)}
        for k, leaves in enumerate(zip(*map(jax.tree.leaves, run.saved), strict=True)):
            arrays[f"saved{k}"] = _stacked(leaves)
        faults, failed_at = verdict(run.problem.layout, run.state, run.place.step * run.grid.dt)
        progress = {
            "place": list(run.place),
            "ts": run.ts[: len(run.saved)].tolist(),
            "faults": int(faults),
            "failed_at": float(failed_at),
        }
        items = args.Composite(arrays=args.StandardSave(arrays), progress=args.JsonSave(progress))
        try:
            self.manager.save((self.manager.latest_step() or 0) + 1, args=items)
        except (OSError, ValueError) as error:
            raise OSError(
                f"No checkpoint could be written to {self.directory}. The last one is intact: if "
                f"the disk is full, free some space and run again. ({str(error)[:120]})"
            ) from error
        self.stored = run.place, len(run.saved)

    def restore(self) -> None:
        if self.manager.latest_step() is None:
            return
        run, progress = self.run, self._read(progress=self.args.JsonRestore())
        place, count = Place(*progress["place"]), len(progress["ts"])
        ahead = [run.grid.place(t) for t in (*run.ts[count:], run.grid.t1)]
        if run.ts[:count].tolist() != progress["ts"] or ahead[0].step < place.step:
            raise ValueError(
                f"The checkpoint in {self.directory} has reached t={place.step * run.grid.dt:g} "
                "with another save_at or t1. Only later times can be added. Undo the change, or "
                "choose a new directory."
            )
        one = jax.eval_shape(lambda: look(run.problem, run.state, 0.0, run.observe))
        leaves, structure = jax.tree.flatten(one)
        arrays = self._read(arrays=self.args.StandardRestore(self._targets(leaves, count)))
        state = begin(run.problem, arrays["x"], None)
        run.state = state._replace(
            cloud=state.cloud._replace(faults=state.cloud.faults | progress["faults"]),
            failed_at=jnp.minimum(state.failed_at, progress["failed_at"]),
        )
        stacks = [arrays[f"saved{k}"] for k in range(len(leaves) * bool(count))]
        run.saved = [jax.tree.unflatten(structure, [a[i] for a in stacks]) for i in range(count)]
        run.place, self.stored = place, (place, count)

    def _targets(self, leaves: list[Any], count: int) -> dict[str, Any]:
        layout = self.run.problem.layout
        whole: Any = self.run.state.failed_at.sharding
        whole = whole if layout.mesh is None else NamedSharding(layout.mesh, PartitionSpec())
        shape = (*layout.leading, layout.n, *layout.shape)
        saved = whole if self.run.observe else layout.sharding(None) or whole
        return {
            "x": jax.ShapeDtypeStruct(shape, layout.dtype, sharding=layout.sharding() or whole)
        } | {
            f"saved{k}": jax.ShapeDtypeStruct((count, *leaf.shape), leaf.dtype, sharding=saved)
            for k, leaf in enumerate(leaves * bool(count))
        }

    def _read(self, **item: Any) -> Any:
        step = self.manager.latest_step()
        try:
            return self.manager.restore(step, args=self.args.Composite(**item))[next(iter(item))]
        except Exception as error:  # Orbax passes on whatever its storage layer raises.
            raise ValueError(
                f"The checkpoint {self.directory / 'steps' / str(step)} is damaged. Remove it, and "
                "the run resumes from the one before."
            ) from error


def _stacked(leaves: Any) -> Any:
    """On one device NumPy spares a compilation for each new length."""
    return np.stack(leaves) if len(leaves[0].devices()) == 1 else jnp.stack(leaves)
