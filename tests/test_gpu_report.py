"""What XLA would have an H100 run for a step. docs/gpu.md says what is counted."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.gpu_report import card
from benchmarks.gpu_report.counting import Cost, Counter

pytestmark = pytest.mark.optimised
long = pytest.mark.long


def counts_of(name):
    if not card.is_installed():
        (pytest.fail if os.environ.get("MVJAX_NEEDS_CUDA_COMPILER") else pytest.skip)(card.MISSING)
    command = [sys.executable, "-m", "benchmarks.gpu_report", "--json", name]
    root = Path(__file__).parents[1]
    done = subprocess.run(command, cwd=root, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)[name]


@pytest.mark.parametrize(
    ("name", "kernels", "moved"),
    [
        pytest.param("jit", 5, 10, marks=long),
        ("direct", 5, 10),
        pytest.param("banks", 5, 10, marks=long),
        pytest.param("neurons", 7, 10, marks=long),
        pytest.param("rotors", 7, 14, marks=long),
        pytest.param("herd", 8, 14, marks=long),
    ],
)
def test_a_step_keeps_its_counts(name, kernels, moved):
    counts = counts_of(name)
    assert 1 <= counts["kernels"] <= kernels
    assert counts["loops"] == counts["waits"] == 0
    assert counts["kernels_between"] < 1.5
    assert counts["waits_between"] == 1 / 32
    assert 4 <= counts["held"] <= 12
    assert 8 <= counts["moved"] <= moved


@long
@pytest.mark.parametrize(("name", "kernels"), [("claims", 6), ("smile", 9), ("ranks", 15)])
def test_a_search_needs_no_loop_and_no_table_of_pairs(name, kernels):
    counts = counts_of(name)
    assert counts["loops"] == counts["waits"] == 0
    assert counts["kernels"] <= kernels
    assert counts["held"] <= 40


@long
def test_semi_implicit_needs_no_loop_for_compensated_jumps():
    counts = counts_of("implicit")
    assert counts["loops"] == 0
    assert counts["kernels"] <= 6


@long
def test_a_step_on_a_mesh_has_one_all_reduce():
    counts = counts_of("mesh")
    assert (counts["exchanges"], counts["waits"]) == (1, 0)


PROGRAM = """
%pick (a: f32[100], i: s32[5]) -> f32[5] {
  %a = f32[100]{0} parameter(0)
  %i = s32[5]{0} parameter(1)
  ROOT %g = f32[5]{0} gather(%a, %i)
}
%round (r: f32[100]) -> f32[100] {
  %r = f32[100]{0} parameter(0)
  ROOT %c = f32[100]{0} copy(%r)
}
%two_steps (x: f32[100], j: s32[5]) -> f32[100] {
  %x = f32[100]{0} parameter(0)
  %j = s32[5]{0} parameter(1)
  %f = f32[5]{0} fusion(%x, %j), kind=kLoop, calls=%pick
  ROOT %rounds = f32[100]{0} while(%x), body=%round
}
%turn (y: f32[100]) -> f32[100] {
  %y = f32[100]{0} parameter(0)
  %k = f32[100]{0} copy(%y)
  ROOT %w = f32[100]{0} while(%k), body=%two_steps, op_name="block_8_16/while", \
"known_trip_count":{"n":"4"}
}
ENTRY %main (z: f32[100]) -> f32[100] {
  %z = f32[100]{0} parameter(0)
  ROOT %run = f32[100]{0} while(%z), body=%turn
}
"""


def test_the_counts_of_a_program_small_enough_to_read():
    counter = Counter(PROGRAM)
    gather, copy = 3 * 5 * 4, 2 * 100 * 4
    assert counter.in_step() == Cost(kernels=2, loops=1, waits=1, bytes=gather + copy) * (1 / 2)
    assert counter.between_blocks() == Cost(kernels=1, loops=1, waits=1, bytes=copy) * (1 / 8)
