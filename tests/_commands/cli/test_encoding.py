"""A command's output, where it is redirected in an encoding that lacks Greek."""

import io
import sys

import pytest

from mvjax._commands.cli import main
from mvjax._commands.cli.encoding import spell_out_what_cannot_be_printed


def redirect(monkeypatch, encoding):
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding, write_through=True))
    return sys.stdout.buffer


@pytest.mark.parametrize(
    ("encoding", "shown"),
    [
        ("cp1252", "lambda ± Delta² <= gamma \\u4e00"),
        ("ascii", "lambda +- Delta2 <= gamma \\u4e00"),
        ("utf-8", "λ ± Δ² ≤ γ 一"),
    ],
)
def test_only_what_the_encoding_lacks_is_spelt_out(monkeypatch, encoding, shown):
    written = redirect(monkeypatch, encoding)
    spell_out_what_cannot_be_printed()
    print("λ ± Δ² ≤ γ 一", end="")
    assert written.getvalue().decode(encoding) == shown


@pytest.mark.long
def test_check_in_cp1252(monkeypatch):
    written = redirect(monkeypatch, "cp1252")
    assert main(["check", "Example1"]) == 0
    assert "lambda3 = 0.16" in written.getvalue().decode("cp1252")
