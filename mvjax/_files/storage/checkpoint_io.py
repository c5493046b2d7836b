"""A run's arrays, to and from a checkpoint's steps."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec

from mvjax._compiler.usercode import TraceKey
from mvjax._equation.measure import NOTHING, Carried
from mvjax._files.storage.carried import array_names
from mvjax._files.storage.identity import RunFingerprint
from mvjax._files.storage.paths import index_if_missing
from mvjax._files.storage.read_errors import read_error
from mvjax._solver.loop import (
    GridTime,
    LoopState,
    Request,
    Run,
    carried_for_user,
    saved_shapes,
    saved_value,
)


class CheckpointIO:
    """Writes and reads a run's arrays.

    They are stored without padding, so any devices can read them.
    """

    def __init__(self, ocp: Any, manager: Any, request: Request, run: Run, directory: Path) -> None:
        self.args, self.manager, self.directory = ocp.args, manager, directory
        self.request, self.run, self.problem = request, run, run.integrator.problem
        self.stored: Any = None
        self.fingerprint = RunFingerprint(request, run)

    def store(self) -> None:
        run, args, grid = self.run, self.args, self.request.grid
        time, state, _ = run.loop
        if self.stored == (time, run.saved.count):
            return
        arrays = {"x": saved_value(self.problem, state._replace(carried=NOTHING), 0.0, None)}
        arrays |= {f"saved{k}": a for k, a in enumerate(jax.tree.leaves(run.saved.so_far()))}
        carried = carried_for_user(self.problem.layout, state)
        arrays |= zip(array_names(carried), jax.tree.leaves(carried), strict=True)
        status = run.integrator.status(state, grid.time(time.step))
        progress = {
            "place": [grid.first_step + time.step, time.substep, time.fraction],
            "ts": self.request.ts[: run.saved.count].tolist(),
            "faults": int(status.faults),
            "failed_at": float(status.failed_at),
            "fingerprints": self.fingerprint.compute(),
        }
        items = args.Composite(arrays=args.StandardSave(arrays), progress=args.JsonSave(progress))
        try:
            self.manager.save((self.manager.latest_step() or 0) + 1, args=items)
        except (OSError, ValueError) as error:
            raise OSError(
                f"No checkpoint could be written to {self.directory}. The last one is intact: if "
                f"the disk is full, free some space and run again. ({str(error)[:120]})"
            ) from error
        self.stored = time, run.saved.count

    def restore(self) -> None:
        if self.manager.latest_step() is None:
            return
        run, grid, progress = (
            self.run,
            self.request.grid,
            self._read(progress=self.args.JsonRestore()),
        )
        if "fingerprints" in progress:
            self.fingerprint.check(progress["fingerprints"], self.directory)
        elif jax.process_count() == 1:
            index_if_missing(
                Path(self.manager.directory, str(self.manager.latest_step()), "arrays")
            )
        (step, *within), count = progress["place"], len(progress["ts"])
        time, points = GridTime(step - grid.first_step, *within), run.integrator.schedule.points
        following = points.time.at(min(count, len(points.data) - 1))
        if self.request.ts[:count].tolist() != progress["ts"] or following.step < time.step:
            raise ValueError(
                f"The checkpoint in {self.directory} has reached t={grid.time(time.step):g} "
                "with another save_at or t1. Only later times can be added. Undo the change, or "
                "choose a new directory."
            )
        leaves, structure = jax.tree.flatten(saved_shapes(self.problem, self.request.observe))
        like = jax.eval_shape(self.problem.layout.carried_to_user, run.loop.state.carried)
        arrays = self._read(arrays=self.args.StandardRestore(self._targets(like, leaves, count)))
        carried = jax.tree.unflatten(jax.tree.structure(like), map(arrays.get, array_names(like)))
        schedule = run.integrator.schedule._replace(start=time)
        restart = run.integrator._replace(
            x0=arrays["x"], schedule=schedule, x0_key=TraceKey(), carried=carried
        )
        state = restart.start().state
        state = state._replace(
            faults=0 * state.faults + progress["faults"],
            failed_at=jnp.minimum(state.failed_at, progress["failed_at"]),
            samples=run.loop.state.samples,  # They hold the start, and nothing of the time since.
        )
        run.loop, self.stored = LoopState(time, state), (time, count)
        # A save that looked ahead of the stored state is made again, so that it lies on the path
        # that follows.
        passed = sum(points.time.at(k) <= time for k in range(min(count, len(points.data))))
        if passed:
            stacks = [arrays[f"saved{k}"] for k in range(len(leaves))]
            run.saved.extend(jax.tree.unflatten(structure, stacks), passed)

    def _targets(
        self, carried: Carried, saved: list[jax.ShapeDtypeStruct], count: int
    ) -> dict[str, jax.ShapeDtypeStruct]:
        """The shape of each stored array, and the devices to read it onto, with `count` saves."""
        layout, whole = self.problem.layout, self.run.loop.state.failed_at.sharding
        whole = whole if layout.mesh is None else NamedSharding(layout.mesh, PartitionSpec())
        split = layout.sharding() or whole
        shape = (*layout.leading, layout.n, *layout.shape)
        targets = {"x": jax.ShapeDtypeStruct(shape, layout.dtype, sharding=split)}
        placed = carried.map(lambda a: a.update(sharding=split), lambda a: a.update(sharding=whole))
        targets |= zip(array_names(carried), jax.tree.leaves(placed), strict=True)
        by_time = whole if self.request.observe else layout.sharding(None) or whole
        for k, leaf in enumerate(saved if count else []):
            shape = (count, *leaf.shape)
            targets[f"saved{k}"] = jax.ShapeDtypeStruct(shape, leaf.dtype, sharding=by_time)
        return targets

    def _read(self, **item: Any) -> Any:
        step = self.manager.latest_step()
        try:
            return self.manager.restore(step, args=self.args.Composite(**item))[next(iter(item))]
        except Exception as error:
            place = self.directory / "steps" / str(step)
            raise read_error(error, place, len(self.manager.all_steps()) > 1) from error
