"""The public names, signatures and flags, one to a line. Run it to rewrite the unreleased ones."""

import ast
import dataclasses
import inspect
import re
from pathlib import Path

import typer

import mvjax as mv
from mvjax._commands.cli import app

UNRELEASED = Path(__file__).with_name("unreleased-api.txt")
# Defaults that gave wrong results. A call that leaves one out still works, and is now right.
CORRECTED = {("cutoff", "0.01", "None")}
# Defaults that are now spelt None, and mean what they did.
RESPELT = {("atol", "0.001", "None"), ("atol", "'0.001'", "'None'")}


def public_api():
    return [*_names(), *_commands()]


def _names():
    for module in (mv, mv.models, mv.plots):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if not callable(value) or (inspect.isclass(value) and issubclass(value, Exception)):
                yield path
            elif inspect.isclass(value):
                yield path + _signature(value.__init__)
                yield from _members(value, path, dir(mv.Model) if module is mv.models else [])
            else:
                yield path + _signature(value)


def _members(kind, path, inherited):
    fields = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    for member in sorted({*dir(kind), *fields} - {*inherited}):
        if not member.startswith("_"):
            method = inspect.getattr_static(kind, member, None)
            yield f"{path}.{member}" + (_signature(method) if inspect.isfunction(method) else "")


def _signature(f):
    parameters = inspect.signature(f).parameters.values()
    public = [p.replace(annotation=p.empty) for p in parameters if not p.name.startswith("_")]
    return re.sub(r"<function (\w+) at \w+>", r"\1", str(inspect.Signature(public)))


def _commands():
    """A command reads as a function, whose flags are its keywords."""
    for name, command in typer.main.get_command(app).commands.items():
        parts = {"argument": [], "option": []}
        for p in command.params:
            default = "" if p.required else f"={str(p.default)!r}"
            parts[p.param_type_name] += [o.strip("-").replace("-", "_") + default for o in p.opts]
        yield f"mvjax {name}({', '.join([*parts['argument'], '*', *parts['option']])})"


def breaks(released, current):
    """The released lines that a program can no longer rely on."""
    now = dict(line.partition("(")[::2] for line in current)

    def holds(name, _, old):
        return name in now and (old == now[name] or (old and now[name] and _allows(now[name], old)))

    return [line for line in released if not holds(*line.partition("("))]


def _allows(new, old):
    """Whether each call that the old signature took means the same under the new one."""
    (order, defaults), (new_order, new_defaults) = _parse(old), _parse(new)
    kept = all(
        k in new_defaults
        and (v in {None, new_defaults[k]} or (k, v, new_defaults[k]) in CORRECTED | RESPELT)
        for k, v in defaults.items()
    )
    optional = all(v is not None for k, v in new_defaults.items() if k not in defaults)
    return kept and optional and new_order[: len(order)] == order


def _parse(text):
    """The names that may be passed by position, and each name's default as text."""
    a = ast.parse(f"def f({text}: pass").body[0].args
    order = [p.arg for p in a.posonlyargs + a.args]
    names = order + [p.arg for p in a.kwonlyargs]
    values = [None] * (len(order) - len(a.defaults)) + a.defaults + a.kw_defaults
    rest = {star: "()" for star, p in [("*", a.vararg), ("**", a.kwarg)] if p}
    return order, {k: v and ast.unparse(v) for k, v in zip(names, values, strict=True)} | rest


if __name__ == "__main__":
    UNRELEASED.write_text("\n".join(public_api()) + "\n")
