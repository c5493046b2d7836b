import os
import sys

from mvjax._commands.cli.loading import load_model


def test_an_edit_of_the_same_length_in_the_same_second_is_seen(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    path = tmp_path / "swept.py"
    for speed in (1.0, 2.0):
        path.write_text(f"import mvjax as mv\nclass A(mv.Model):\n    speed: float = {speed}\n")
        os.utime(path, (10**9, 10**9))
        assert load_model(f"{path}:A", None).speed == speed
