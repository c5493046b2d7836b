"""A program written against a release keeps working."""

import pytest
from releases.api import UNRELEASED, breaks, public_api
from support import RELEASES


@pytest.mark.parametrize("path", sorted(RELEASES.glob("*/api.txt")), ids=lambda p: p.parent.name)
def test_a_releases_names_and_flags_are_only_added_to(path):
    assert breaks(path.read_text().splitlines(), public_api()) == []


def test_nothing_becomes_public_by_accident():
    """If you meant to add a name, run `python tests/releases/api.py`."""
    assert public_api() == UNRELEASED.read_text().splitlines()


@pytest.mark.parametrize(
    ("now", "broken"),
    [
        ("f(a, b=1, *, c, d=2)", False),
        ("f(a, b=1, e=0, *, c=3, d=2, g=None)", False),
        ("g(a, b=1, *, c, d=2)", True),
        ("f", True),
        ("f(a, e=0, b=1, *, c, d=2)", True),
        ("f(a, *, b=1, c, d=2)", True),
        ("f(a, b, *, c, d=2)", True),
        ("f(a, b=1, *, c, d=3)", True),
        ("f(a, b=1, *, c)", True),
        ("f(a, b=1, *, c, d=2, e)", True),
    ],
)
def test_what_counts_as_a_break(now, broken):
    assert bool(breaks(["f(a, b=1, *, c, d=2)"], [now])) == broken
