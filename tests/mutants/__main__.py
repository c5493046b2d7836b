"""Plant each mistake in a copy of the project, and run the tests until one fails.

catchers.json remembers the test that caught each mistake, which the next run tries first.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.mutants.mistakes import Mistake, read_mistakes

ROOT = Path(__file__).parents[2]
COPIED = ["mvjax", "benchmarks", "tests", "docs", "README.md", "pyproject.toml"]
CATCHERS = Path(__file__).with_name("catchers.json")
ENDLESS = "a test that never ends"
PATIENCE_SECONDS = 3600
WORKERS = min(os.cpu_count() or 1, 4)


def copy_project(source: Path, target: Path) -> Path:
    for name in COPIED:
        (shutil.copytree if (source / name).is_dir() else shutil.copy)(source / name, target / name)
    return target


def first_failure(project: Path, cache: Path, *options: str) -> str | None:
    """Tests are compiled as in `make test`. `recorded` ones notice any change, so do not count."""
    environment = {"JAX_COMPILATION_CACHE_DIR": str(cache)} | os.environ
    environment["PYTHONPATH"] = str(project)
    where = {"cwd": project, "env": environment, "timeout": PATIENCE_SECONDS}
    for kind, flags in (("not optimised", ["--fast-compile"]), ("optimised", [])):
        marks = f"not slow and not recorded and {kind}"
        command = [sys.executable, "-m", "pytest", "-xq", "-m", marks, *flags, *options]
        try:
            done = subprocess.run(command, capture_output=True, text=True, check=False, **where)
        except subprocess.TimeoutExpired:
            return ENDLESS
        if failed := re.search(r"^(?:FAILED|ERROR) (.*?::.*?)( - |$)", done.stdout, re.MULTILINE):
            return failed[1]
        if done.returncode not in {pytest.ExitCode.OK, pytest.ExitCode.NO_TESTS_COLLECTED}:
            raise SystemExit(f"pytest could not run:\n{done.stdout[-2000:]}{done.stderr[-2000:]}")
    return None


def still_exists(test: str) -> bool:
    file, _, name = test.partition("::")
    return (ROOT / file).is_file() and f"def {name}(" in (ROOT / file).read_text("utf-8")


def catcher(mistake: Mistake, last: str, clean: Path, cache: Path) -> str | None:
    """The first test to fail: the `last` one that did, or else the nearest to the mistake."""
    with tempfile.TemporaryDirectory() as scratch:
        project = copy_project(clean, Path(scratch))
        mistake.plant(project / "mvjax")
        folder = Path("tests", mistake.file).parent
        places = [folder / f"test_{Path(mistake.file).name}", folder, *folder.parents[:-1]]
        if still_exists(last):
            if failure := first_failure(project, cache, last):
                return failure
            places.insert(0, Path(last.partition("::")[0]))
        tried: list[str] = []
        for tests in dict.fromkeys(places):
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

    known, found = json.loads(CATCHERS.read_text("utf-8")), {}
    with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor(WORKERS) as pool:
        clean, cache = copy_project(ROOT, Path(scratch)), Path(scratch, "cache")
        failures = pool.map(lambda m: catcher(m, known.get(str(m), ""), clean, cache), mistakes)
        for mistake, failure in zip(mistakes, failures, strict=True):
            print(f"{mistake}\n    {failure or 'SURVIVED'}", flush=True)
            if failure:
                found[str(mistake)] = failure.partition("[")[0]
        if tests := sorted({*found.values()} - {ENDLESS}):
            print("Running the tests that failed, with nothing planted.", flush=True)
            if failure := first_failure(clean, cache, f"-n{WORKERS}", "--dist=worksteal", *tests):
                raise SystemExit(f"{failure} fails with nothing planted. Fix that first.")
    catchers = {str(m): (known | found).get(str(m), "") for m in read_mistakes()}
    CATCHERS.write_text(json.dumps(catchers, indent=0, ensure_ascii=False) + "\n", "utf-8")
    caught = len(found)
    print(f"The tests caught {caught} of {len(mistakes)} mistakes.")
    sys.exit(caught < len(mistakes))


if __name__ == "__main__":
    main()
