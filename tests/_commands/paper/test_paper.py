"""The paper's experiments, against an independent simulation and the scheme's exact law."""

import json

import pytest
from matplotlib.image import imread
from support import RELEASES

from mvjax._commands.cli import main

pytestmark = pytest.mark.optimised


@pytest.mark.long
def test_paper(tmp_path, capsys):
    assert main(["paper", "--out", str(tmp_path)]) == 0
    assert "Holds" in capsys.readouterr().out
    results = json.loads((tmp_path / "results.json").read_text())
    claims = results["claims"]
    assert [c["claim"] for c in claims if not c["holds"]] == [claims[6]["claim"]]
    # Figure 4's slopes from an independent simulation in NumPy.
    assert [c["numbers"]["slope"] for c in claims[5:8]] == pytest.approx(
        [1.9, -0.02, -1.06], abs=0.2
    )
    for numbers in (claims[1]["numbers"], claims[4]["numbers"]):
        assert abs(numbers["variance"] - numbers["exact_for_the_scheme"]) < 4.5 * numbers["stderr"]
    assert all(imread(tmp_path / f"figure{k}.png").std() > 0 for k in range(1, 7))
    for path in RELEASES.glob("*/results.json"):
        released = json.loads(path.read_text())
        if released["format_version"] == results["format_version"]:
            assert set(fields(released)) <= set(fields(results))


def fields(value, path=()):
    """The paths in a JSON document, by which a program would read it."""
    yield path
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from fields(value[key], (*path, key))
