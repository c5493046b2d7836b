"""Results and checkpoints.

A file is written whole or not at all, and carries its format's version. Every release opens the
files of all earlier ones: tests/releases holds them. A checkpoint resumes only its own run.
"""

from mvjax._files.storage.atomic import atomically, refuse_to_overwrite
from mvjax._files.storage.checkpoints import Checkpoint
from mvjax._files.storage.results import import_storage, load, save
from mvjax._files.storage.versions import library_versions

__all__ = [
    "Checkpoint",
    "atomically",
    "import_storage",
    "library_versions",
    "load",
    "refuse_to_overwrite",
    "save",
]
