"""The mistakes of mistakes.toml, and how to plant one."""

import tomllib
from pathlib import Path
from typing import NamedTuple


class Mistake(NamedTuple):
    file: str
    name: str
    right: str
    wrong: str

    def __str__(self) -> str:
        return f"{self.file}: {self.name}"

    def fits(self, package: Path) -> bool:
        path = package / self.file
        return path.exists() and path.read_text("utf-8").count(self.right) == 1

    def plant(self, package: Path) -> None:
        path = package / self.file
        text = path.read_text("utf-8").replace(self.right, self.wrong)
        compile(text, path, "exec")  # A syntax error would pass for a catch.
        path.write_text(text, "utf-8")


def read_mistakes() -> list[Mistake]:
    table = tomllib.loads(Path(__file__).with_suffix(".toml").read_text("utf-8"))
    return [Mistake(file, name, *texts) for file in table for name, texts in table[file].items()]
