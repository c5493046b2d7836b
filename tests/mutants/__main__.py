"""Plant each mistake in a copy of the project, and run the tests until one fails."""

import argparse
import os
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from tests.mutants.mistakes import Mistake, read_mistakes

ROOT = Path(__file__).parents[2]
COPIED = ["mvjax", "benchmarks", "tests", "docs", "README.md", "pyproject.toml"]
PATIENCE_SECONDS = 3600
WORKERS = min(os.cpu_count() or 1, 4)


def copy_project(source: Path, target: Path) -> Path:
    for name in COPIED:
        (shutil.copytree if (source / name).is_dir() else shutil.copy)(source / name, target / name)
    return target


def first_failure(project: Path, cache: Path, *options: str) -> str | None:
    """Tests marked `recorded` are left out: they notice any change, right or wrong."""
    environment = os.environ | {
        "PYTHONPATH": str(project),
        "JAX_COMPILATION_CACHE_DIR": str(cache),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    command = [sys.executable, "-m", "pytest", "-xq", "-m", "not slow and not recorded", *options]
    where = {"cwd": project, "env": environment, "timeout": PATIENCE_SECONDS}
    try:
        done = subprocess.run(command, capture_output=True, text=True, check=False, **where)
    except subprocess.TimeoutExpired:
        return "a test that never ends"
    if failed := re.search(r"^(?:FAILED|ERROR) (.*?::.*?)( - |$)", done.stdout, re.MULTILINE):
        return failed[1]
    if done.returncode:
        raise SystemExit(f"The tests could not run:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
    return None


def catcher(mistake: Mistake, clean: Path, cache: Path) -> str | None:
    """The first test to fail, trying those nearest to the mistake first."""
    with tempfile.TemporaryDirectory() as scratch:
        project = copy_project(clean, Path(scratch))
        mistake.plant(project / "mvjax")
        folder = Path("tests", mistake.file).parent
        tried: list[str] = []
        for tests in (folder / f"test_{Path(mistake.file).name}", folder, Path("tests")):
            if (project / tests).exists():
                if failure := first_failure(project, cache, str(tests), *tried):
                    return failure
                tried.append(f"--ignore={tests}")
    return None


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tests.mutants", description=__doc__)
    parser.add_argument("words", nargs="*", help="plant only where a file or a name holds one")
    words = parser.parse_args().words or [""]
    mistakes = [m for m in read_mistakes() if any(word in str(m) for word in words)]
    if not mistakes:
        parser.error(f"no mistake holds any of {words}. See tests/mutants/mistakes.toml.")
    if stale := [str(m) for m in mistakes if not m.fits(ROOT / "mvjax")]:
        parser.error("\n  ".join(["the source has changed. Update these mistakes:", *stale]))

    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(WORKERS) as pool:
        clean, cache = copy_project(ROOT, Path(scratch)), Path(scratch, "cache")
        print("Running the tests with nothing planted.", flush=True)
        if failure := first_failure(clean, cache, f"-n{WORKERS}", "--dist=worksteal"):
            raise SystemExit(f"{failure} fails with nothing planted. Fix that first.")
        caught = 0
        failures = pool.map(lambda mistake: catcher(mistake, clean, cache), mistakes)
        for mistake, failure in zip(mistakes, failures, strict=True):
            caught += failure is not None
            print(f"{mistake}\n    {failure or 'SURVIVED'}", flush=True)
    print(f"The tests caught {caught} of {len(mistakes)} mistakes.")
    sys.exit(caught < len(mistakes))


if __name__ == "__main__":
    main()
