"""`python -m benchmarks.gpu_report [--json] [workload ...]`"""

import argparse
import json
import os
from typing import Any

os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "2")  # XLA warns that it cannot tune without a GPU.

import jax

from benchmarks.gpu_report import card
from benchmarks.gpu_report.counting import Counter
from benchmarks.gpu_report.workloads import WORKLOADS, Workload

_LEGEND = """
kernels, inner loops, waits for the host and exchanges between devices: in one step.
between: the kernels and waits between blocks of steps, shared out among the steps.
held: bytes of arguments, results and scratch, for each particle.
moved: bytes read and written, for each particle and step, between blocks too.
estimate: that traffic at {:.2f} TB/s. It is not measured, and leaves out launches and arithmetic.\
"""
_COLUMNS = {
    "kernels": "kernels",
    "loops": "inner loops",
    "waits": "waits",
    "exchanges": "exchanges",
    "kernels_between": "kernels between",
    "waits_between": "waits between",
    "held": "held, B",
    "moved": "moved, B",
    "microseconds": "estimate, µs a step",
}


def counts_of(workload: Workload) -> dict[str, Any]:
    compiled = workload.compiled()
    counter, memory = (
        Counter(compiled.as_text(), widest=workload.widest),
        compiled.memory_analysis(),
    )
    step, between = counter.in_step(), counter.between_blocks()
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
    return {
        "kernels": step.kernels,
        "loops": step.loops,
        "waits": step.waits,
        "exchanges": step.exchanges,
        "kernels_between": between.kernels,
        "waits_between": between.waits,
        "held": (held + memory.temp_size_in_bytes) / workload.particles,
        "moved": (step.bytes + between.bytes) / workload.particles,
        "microseconds": 1e6 * (step.bytes + between.bytes) / card.BANDWIDTH,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description="Count what an H100 would run for each step.")
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(WORKLOADS)}; all by default")
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in WORKLOADS]:
        parser.error(f"There is no workload {unknown[0]}. Choose from {', '.join(WORKLOADS)}.")
    names = options.names or list(WORKLOADS)
    card.load_compiler()
    if options.json:
        print(json.dumps({name: counts_of(WORKLOADS[name]) for name in names}))
        return
    print(f"Compiled for an H100 by jax {jax.__version__}, in float32. Nothing was run.\n")
    print("| workload |", " | ".join(_COLUMNS.values()), "|\n|" + "---|" * (len(_COLUMNS) + 1))
    for name in names:
        counts = counts_of(WORKLOADS[name])
        cells = (f"{round(counts[c], 2 if counts[c] < 1 else 1):,g}" for c in _COLUMNS)
        print(f"| {WORKLOADS[name].title} |", " | ".join(cells), "|", flush=True)
    print(_LEGEND.format(card.BANDWIDTH / 1e12))


if __name__ == "__main__":
    main()
