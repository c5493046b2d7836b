"""Runs that resume after a crash, stored by Orbax."""

import contextlib
import json
import os
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import NamedSharding, PartitionSpec

from mvjax._core.errors import check_real, import_extra
from mvjax._engine.eager import Checkpointer, Run
from mvjax._engine.grid import Place
from mvjax._engine.kernels import begin, look, verdict
from mvjax._io.atomic import atomically
from mvjax._io.identity import differences, identify
from mvjax._io.versions import check_format, library_versions

FORMAT_VERSION = 1
_MANIFEST = "mvjax-checkpoint.json"
_LOCK = ".lock"


class Checkpoint(Checkpointer):
    """Pass it to `solve(checkpoint=...)`. The same call then resumes where the last one stopped.

    Args:
        directory: An empty or new directory, which belongs to this one run.
        every: The seconds between checkpoints.
    """

    def __init__(self, directory: str | os.PathLike[str], *, every: float = 60.0) -> None:
        self.directory = Path(directory).absolute()
        self.every = check_real("every", every, at_least=0)

    def __repr__(self) -> str:
        return f"Checkpoint({str(self.directory)!r}, every={self.every:g})"

    @contextlib.contextmanager
    def _resume(self, run: Run) -> Iterator[Callable[[bool], None]]:
        ocp = import_extra("orbax.checkpoint", "storage", "Checkpointing")
        with self._claimed(identify(run)):
            options = ocp.CheckpointManagerOptions(
                max_to_keep=2, enable_async_checkpointing=False, cleanup_tmp_directories=True
            )
            with ocp.CheckpointManager(self.directory / "steps", options=options) as manager:
                shelf = _Shelf(ocp, manager, run, self.directory)
                shelf.restore()
                stored_at = time.monotonic()

                def store(last: bool) -> None:
                    nonlocal stored_at
                    if last or _agreed(time.monotonic() - stored_at >= self.every):
                        shelf.store()
                        stored_at = time.monotonic()

                yield store

    @contextlib.contextmanager
    def _claimed(self, identity: dict[str, Any]) -> Iterator[None]:
        """Make sure that the directory is this run's, and keep other runs out of it."""
        filelock = import_extra("filelock", "storage", "Checkpointing")
        manifest = self.directory / _MANIFEST
        self.directory.mkdir(parents=True, exist_ok=True)
        if any(self.directory.glob("[!.]*")) and not manifest.exists():
            raise FileExistsError(f"{self.directory} holds other files. Choose a new directory.")
        with contextlib.ExitStack() as held:
            if jax.process_index() == 0:
                try:
                    held.enter_context(filelock.FileLock(self.directory / _LOCK, timeout=0))
                except filelock.Timeout:
                    raise RuntimeError(
                        f"Another run is using {self.directory}. Stop it, or choose another."
                    ) from None
            # A run that failed before its first checkpoint has nothing to protect.
            if manifest.exists() and any(p.name.isdigit() for p in self.directory.glob("steps/*")):
                _check_manifest(manifest, identity)
            elif jax.process_index() == 0:
                header = {"format_version": FORMAT_VERSION, "versions": library_versions()}
                with atomically(manifest, overwrite=True) as scratch:
                    scratch.write_text(json.dumps(header | identity, indent=1))
            yield


def _check_manifest(path: Path, identity: dict[str, Any]) -> None:
    try:
        stored = json.loads(path.read_text())
        version = stored["format_version"]
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged. Restore it, or choose a new directory.") from error
    check_format(path, version, FORMAT_VERSION)
    if changed := differences(stored, identity):
        raise ValueError(
            f"The checkpoint in {path.parent} is of another run: {'; '.join(changed[:4])}. "
            "Undo that, or choose a new directory."
        )
    if (wrote := stored["versions"]["mvjax"]) != library_versions()["mvjax"]:
        message = f"mvjax {wrote} began this run. The law is the same, but the noise may not be."
        warnings.warn(message, stacklevel=2)


def _agreed(due: bool) -> bool:
    return due if jax.process_count() == 1 else bool(multihost_utils.broadcast_one_to_all(due))


class _Shelf:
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
