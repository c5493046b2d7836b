"""Run the benchmarks on whichever back end JAX finds, and record it."""

import argparse
import importlib
import json
import os
import platform
from importlib.metadata import version
from pathlib import Path

import jax

from benchmarks.measuring import print_rows

SUITES = [
    "speed",
    "everyday",
    "waiting",
    "scaling",
    "size",
    "orders",
    "precision",
    "expectation",
    "rare",
    "control",
    "own_scheme",
    "stiff",
    "monitors",
    "step_check",
    "adaptive",
    "guards",
    "gradient",
    "pairwise",
    "neighbours",
    "walls",
    "paths",
    "distance",
    "fitting",
    "likelihood",
    "tables",
]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"any of {', '.join(SUITES)}; all by default")
    parser.add_argument("--out", type=Path, default=Path("out/benchmarks"))
    options = parser.parse_args()
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"there is no suite {unknown.pop()!r}")
    options.out.mkdir(parents=True, exist_ok=True)
    machine = {
        "backend": jax.default_backend(),
        "device": jax.devices()[0].device_kind,
        "cores": os.cpu_count(),
        "python": platform.python_version(),
    } | {name: version(name) for name in ("jax", "diffrax", "numba", "numpy")}
    print(machine)
    for name in options.suites or SUITES:
        tables = {}
        for title, rows in importlib.import_module(f"benchmarks.{name}").run(options.out):
            print_rows(title, rows)
            tables[title] = rows
        record = {"format_version": 1, "machine": machine, "tables": tables}
        (options.out / f"{name}.json").write_text(json.dumps(record, indent=1, default=float))


if __name__ == "__main__":
    main()
