"""Runs that resume after a crash, stored by Orbax."""

import contextlib
import json
import os
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import filelock
import jax
from jax.experimental import multihost_utils

from mvjax._base.checks import check_real
from mvjax._base.extras import import_extra
from mvjax._files.storage import format1
from mvjax._files.storage.atomic import atomically
from mvjax._files.storage.checkpoint_io import CheckpointIO
from mvjax._files.storage.identity import differences, facts_of, refuse_if
from mvjax._files.storage.paths import plainly_named
from mvjax._files.storage.versions import check_format, library_versions
from mvjax._solver.loop import Checkpointer, Request, Run
from mvjax._solver.noise import bits

FORMAT_VERSION = 2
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
    def _callback(self, request: Request, run: Run) -> Iterator[Callable[[], None]]:
        ocp = import_extra("orbax.checkpoint", "storage", "Checkpointing")
        with self._claimed(request, run), plainly_named(self.directory) as place:
            options = ocp.CheckpointManagerOptions(
                max_to_keep=2, enable_async_checkpointing=False, cleanup_tmp_directories=True
            )
            with ocp.CheckpointManager(place / "steps", options=options) as manager:
                io = CheckpointIO(ocp, manager, request, run, self.directory)
                io.restore()
                stored_at = time.monotonic()

                def store() -> None:
                    nonlocal stored_at
                    if run.status is not None or _agreed(
                        time.monotonic() - stored_at >= self.every
                    ):
                        io.store()
                        stored_at = time.monotonic()

                yield store

    @contextlib.contextmanager
    def _claimed(self, request: Request, run: Run) -> Iterator[None]:
        """Make sure that the directory is this run's, and keep other runs out of it."""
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
                _check_manifest(manifest, request, run)
            elif jax.process_index() == 0:
                header = {
                    "format_version": FORMAT_VERSION,
                    "noise_version": bits.NOISE_VERSION,
                    "versions": library_versions(),
                    "facts": facts_of(request, run),
                }
                with atomically(manifest, overwrite=True) as scratch:
                    scratch.write_text(json.dumps(header, indent=1))
            yield


def _check_manifest(path: Path, request: Request, run: Run) -> None:
    try:
        stored = json.loads(path.read_text())
        version = stored["format_version"]
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged. Restore it, or choose a new directory.") from error
    check_format(path, version, FORMAT_VERSION)
    refuse_if(differences(stored["facts"], facts_of(request, run)), path.parent)
    if version == 1:
        refuse_if(format1.changed(stored["fingerprints"], request, run), path.parent)
    wrote, noise = stored["versions"]["mvjax"], stored.get("noise_version", 1)
    if (wrote, noise) != (library_versions()["mvjax"], bits.NOISE_VERSION):
        message = f"mvjax {wrote} began this run. The law is the same, but the noise may not be."
        warnings.warn(message, stacklevel=2)


def _agreed(due: bool) -> bool:
    return due if jax.process_count() == 1 else bool(multihost_utils.broadcast_one_to_all(due))
