"""A run's arrays, to and from a checkpoint's steps."""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import NamedSharding, PartitionSpec

from mvjax._engine.grid import Place
from mvjax._engine.kernels import begin
from mvjax._engine.observing import hits_of, look, saved_shapes
from mvjax._engine.state import State
from mvjax._engine.stretches import Run
from mvjax._engine.walk import Position
from mvjax._engine.watchers import Request
from mvjax._measure.hits import Hits
from mvjax._storage.identity import Witness
from mvjax._storage.places import index_if_missing
from mvjax._usercode.editions import Edition


class Shelf:
    """Moves a run's arrays, without padding so that any devices can read them, to and from disk."""

    def __init__(self, ocp: Any, manager: Any, request: Request, run: Run, directory: Path) -> None:
        self.args, self.manager, self.directory = ocp.args, manager, directory
        self.request, self.run, self.problem = request, run, run.walk.problem
        self.stored: Any = None
        self.witness = Witness(request, run)

    def store(self) -> None:
        run, args, grid = self.run, self.args, self.request.grid
        place, state, _ = run.position
        if self.stored == (place, run.kept.count):
            return
        arrays = {"x": look(self.problem, state, 0.0, None)}
        arrays |= {f"saved{k}": a for k, a in enumerate(jax.tree.leaves(run.kept.so_far()))}
        if hits := hits_of(self.problem.layout, state.cloud.hits, grid.t0):
            arrays |= {f"hit_{name}": a for name, a in hits._asdict().items()}
        verdict = run.walk.judge(state, grid.time(place.step))
        progress = {
            "place": [grid.first_step + place.step, place.cell, place.fraction],
            "ts": self.request.ts[: run.kept.count].tolist(),
            "faults": int(verdict.faults),
            "failed_at": float(verdict.failed_at),
            "fingerprints": self.witness.testify(),
        }
        items = args.Composite(arrays=args.StandardSave(arrays), progress=args.JsonSave(progress))
        try:
            self.manager.save((self.manager.latest_step() or 0) + 1, args=items)
        except (OSError, ValueError) as error:
            raise OSError(
                f"No checkpoint could be written to {self.directory}. The last one is intact: if "
                f"the disk is full, free some space and run again. ({str(error)[:120]})"
            ) from error
        self.stored = place, run.kept.count

    def restore(self) -> None:
        if self.manager.latest_step() is None:
            return
        run, grid, progress = (
            self.run,
            self.request.grid,
            self._read(progress=self.args.JsonRestore()),
        )
        if "fingerprints" in progress:
            self.witness.check(progress["fingerprints"], self.directory)
        elif jax.process_count() == 1:
            index_if_missing(
                Path(self.manager.directory, str(self.manager.latest_step()), "arrays")
            )
        (step, *within), count = progress["place"], len(progress["ts"])
        place, stops = Place(step - grid.first_step, *within), run.walk.route.stops
        following = stops[min(count, len(stops) - 1)].place
        if self.request.ts[:count].tolist() != progress["ts"] or following.step < place.step:
            raise ValueError(
                f"The checkpoint in {self.directory} has reached t={grid.time(place.step):g} "
                "with another save_at or t1. Only later times can be added. Undo the change, or "
                "choose a new directory."
            )
        leaves, structure = jax.tree.flatten(saved_shapes(self.problem, self.request.observe))
        arrays = self._read(arrays=self.args.StandardRestore(self._targets(leaves, count)))
        hits = (
            Hits(*(arrays[f"hit_{name}"] for name in Hits._fields))
            if "hit_time" in arrays
            else None
        )
        cloud, failed_at, _ = begin(self.problem, arrays["x"], None, True, Edition(), hits)
        cloud = cloud._replace(faults=0 * cloud.faults + progress["faults"])
        tape = run.position.state.tape  # It holds the start, and nothing of the time since.
        state = State(cloud, jnp.minimum(failed_at, progress["failed_at"]), tape)
        run.position, self.stored = Position(place, state, state), (place, count)
        # A look ahead of the state is taken again, so that it lies on the path that follows.
        passed = sum(stop.place <= place for stop in stops[:count])
        if passed:
            stacks = [arrays[f"saved{k}"] for k in range(len(leaves))]
            run.kept.extend(jax.tree.unflatten(structure, stacks), passed)

    def _targets(self, leaves: list[Any], count: int) -> dict[str, Any]:
        layout = self.problem.layout
        whole: Any = self.run.position.state.failed_at.sharding
        whole = whole if layout.mesh is None else NamedSharding(layout.mesh, PartitionSpec())
        shape = (*layout.leading, layout.n, *layout.shape)
        saved = whole if self.request.observe else layout.sharding(None) or whole
        spread, hits = layout.sharding() or whole, self.run.position.state.cloud.hits
        cloud = {"x": jax.ShapeDtypeStruct(shape, layout.dtype, sharding=spread)} | {
            f"hit_{name}": jax.ShapeDtypeStruct(
                (*layout.leading, layout.n), a.dtype, sharding=spread
            )
            for name, a in (hits._asdict() if hits else {}).items()
        }
        return cloud | {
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
