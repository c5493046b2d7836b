"""What a command keeps for its next run."""

import os

import pytest
from support import python

RUN = """
import jax
from mvjax._commands.cli import main
events = []
jax.monitoring.register_event_listener(lambda event, **details: events.append(event))
assert main(["distance", "a.csv", "b.csv", "--method", "sliced"]) == 0
print(*(sum(event.endswith(name) for event in events) for name in ("cache_hits", "cache_misses")))
"""

# The command must be the first to import JAX. Whatever XLA logs counts as printed.
WITH_LOG = """
import os
from mvjax._commands.cli import main
os.dup2(1, 2)
print(main(["distance", "a.csv", "b.csv", "--method", "sliced"]), 0)
"""


@pytest.fixture
def command(tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n0,0\n")
    (tmp_path / "b.csv").write_text("x,y\n3,4\n")
    plain = {k: v for k, v in os.environ.items() if "CACHE" not in k and "TF_CPP" not in k}

    def run(code=RUN, **more):
        env = plain | {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / "cache")} | more
        *printed, hits, misses = python(code, cwd=tmp_path, env=env).split()
        return printed, int(hits), int(misses)

    return run


@pytest.mark.long
def test_a_second_run_compiles_nothing(command):
    printed, hits, misses = command()
    assert hits == 0 < misses
    assert command() == (printed, misses, 0)


@pytest.mark.long
def test_a_second_run_logs_no_false_alarm(command):
    first = command(WITH_LOG)
    assert first[0][0] == "W2"
    assert command(WITH_LOG) == first


@pytest.mark.long
def test_the_user_can_turn_it_off(command, tmp_path):
    command(JAX_ENABLE_COMPILATION_CACHE="false")
    assert not list(tmp_path.rglob("mvjax"))


@pytest.mark.long
def test_a_folder_that_cannot_be_made_costs_only_time(command, tmp_path):
    printed, *counts = command(XDG_CACHE_HOME=str(tmp_path / "a.csv"))
    assert printed[0] == "W2"
    assert counts == [0, 0]
