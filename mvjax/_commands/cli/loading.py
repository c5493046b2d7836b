"""Models, laws and tables from the command line."""

import ast
import contextlib
import dataclasses
import importlib.util
import inspect
import re
import sys
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from mvjax import Euler, SemiImplicit, TamedEuler, TamedMilstein, TamedWeak2, models
from mvjax._base.checks import check_real
from mvjax._commands.cli.failures import USER_FILES
from mvjax._equation.laws import (
    Cauchy,
    Discrete,
    Exponential,
    Laplace,
    Normal,
    PointMass,
    Uniform,
    is_law,
)
from mvjax._equation.measure import CellList, ParticleMesh, RandomBatch
from mvjax._equation.model import Model, PerParticle, StratonovichModel
from mvjax._files.datasets import Data
from mvjax._files.tables import plain, read_table
from mvjax._solver.step import Scheme

_SCHEMES = (Euler, TamedEuler, SemiImplicit, TamedMilstein, TamedWeak2)
_LAWS = (Normal, Uniform, Laplace, Exponential, Cauchy, PointMass, Discrete)
_CALLABLE: dict[str, Any] = {
    kind.__name__: kind for kind in (*_LAWS, PerParticle, CellList, ParticleMesh, RandomBatch)
}


def load_model(name: str, settings: list[str] | None) -> Model:
    """A built-in model or `file.py:Class`, with `name=value` settings."""
    kind = _from_file(name) if ":" in name or name.endswith(".py") else _built_in(name)
    fields, values = {field.name: field for field in dataclasses.fields(kind)}, {}
    for setting in settings or []:
        field, equals, text = (part.strip() for part in setting.partition("="))
        if not equals or field not in fields:
            raise ValueError(f"--set {setting}: write name=value, with a name from {list(fields)}.")
        values[field] = parse(text, f"--set {field}")
    for field, about in fields.items():
        if field not in values and about.default is about.default_factory is dataclasses.MISSING:
            raise ValueError(f"{kind.__name__}.{field} has no default. Pass --set {field}=VALUE.")
    return kind(**values)


def load_start(model: Model, text: str | None) -> Any:
    """The law of `--x0`, or the model's own. Plain numbers are a point."""
    if text is None:
        return model.initial_law()
    value = parse(text, "--x0")
    return value if is_law(value) else PointMass(value)


def load_scheme(name: str) -> Scheme:
    """A scheme by its name, which may be that of a class in the model's file; or file.py:Class."""
    file, _, name = name.rpartition(":")
    if file:
        names_in_file(file)

    def descendants(kind: Any) -> list[Any]:
        return [found for child in kind.__subclasses__() for found in (child, *descendants(child))]

    kinds: Any = *_SCHEMES, *descendants(Scheme)
    known = {kind.__name__: kind for kind in kinds if not inspect.isabstract(kind)}
    for title, kind in known.items():
        if plain(title) == plain(name):
            return kind()
    raise ValueError(f"There is no scheme {name!r}. Choose from {', '.join(known)}.")


def load_table(path: Path, options: dict[str, Any]) -> Data:
    with advice_as_flags(options):
        return read_table(path, **{k: v for k, v in options.items() if v is not None})


@contextlib.contextmanager
def advice_as_flags(names: Iterable[str]) -> Iterator[None]:
    """Errors and warnings name the command's flags in place of these Python arguments."""

    def reworded(text: str) -> str:
        text = text.replace("day_first=True or day_first=False", "--day-first or --month-first")
        text = text.replace("See mv.plots.residuals", "--plot shows the residuals")
        argument = rf"(?<![\w'])({'|'.join(names)})=(?:\[([\d, ]+)\]|(?=(\S?)))"
        return re.sub(argument, flag, text)

    def flag(found: re.Match[str]) -> str:
        value = found[2].replace(",", "") if found[2] else ""
        space = " " if value or found[3].strip(",.") else ""
        return f"--{found[1].replace('_', '-')}{space}{value}"

    show = warnings.showwarning
    warnings.showwarning = lambda message, *more, **named: show(
        reworded(str(message)), *more, **named
    )
    try:
        yield
    except ValueError as error:
        error.args = (reworded(str(error)),)
        raise
    finally:
        warnings.showwarning = show


def parse(text: str, option: str) -> Any:
    """A number, a list of numbers, or a call such as Normal(0, 1). Nothing is executed."""
    try:
        node = ast.parse(text.strip(), mode="eval").body
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) in _CALLABLE:
            kind, given = (
                _CALLABLE[ast.unparse(node.func)],
                [_argument(a, option) for a in node.args],
            )
            named = {str(word.arg): ast.literal_eval(word.value) for word in node.keywords}
        elif isinstance(value := ast.literal_eval(node), int | float):
            return value
        elif isinstance(value, list):
            kind, given, named = check_real, [option, value], {}
        else:
            raise ValueError
    except (ValueError, SyntaxError):
        raise ValueError(
            f"{option}: {text!r} is not a number, a list such as [1, 2], or a call to one of "
            f"{', '.join(_CALLABLE)}."
        ) from None
    return kind(*given, **named)


def _argument(node: ast.expr, option: str) -> Any:
    return (
        parse(ast.unparse(node), option) if isinstance(node, ast.Call) else ast.literal_eval(node)
    )


def _built_in(name: str) -> type[Model]:
    for known in models.__all__:
        if plain(known) == plain(name):
            return getattr(models, known)
    choices = ", ".join(sorted(models.__all__))
    raise ValueError(
        f"There is no built-in model {name!r}. Choose from {choices}, or pass file.py:Class."
    )


def names_in_file(file: str) -> dict[str, Any]:
    """Run a user's file, and return what it defines."""
    path = Path(file).absolute()
    found = importlib.util.spec_from_file_location(f"_user_{path.stem}", path)
    if not path.is_file() or found is None:
        raise FileNotFoundError(f"There is no Python file {file}. Pass file.py:Class.")
    module = sys.modules[found.name] = importlib.util.module_from_spec(found)
    USER_FILES.add(str(path))
    sys.path.append(str(path.parent))  # So that it can import its neighbours.
    # Not the cached bytecode, which outlives an edit of the same length in the same second.
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return vars(module)


def _from_file(spec: str) -> type[Model]:
    file, _, name = (spec, "", "") if spec.endswith(".py") else spec.rpartition(":")
    kinds = {
        k: v
        for k, v in names_in_file(file).items()
        if isinstance(v, type) and issubclass(v, Model) and v not in (Model, StratonovichModel)
    }
    if name not in kinds:
        raise ValueError(f"Pass {file}:Class, where Class is one of its models: {list(kinds)}.")
    return kinds[name]
