"""Rules about imports that `lint-imports`, which checks their direction, cannot state."""

import ast
from pathlib import Path

import mvjax

ROOT = Path(mvjax.__file__).parent
JAX_INTERNALS = ("jax.extend", "jax.interpreters", "jax._src")


def imports():
    """Each source file, with each module that it imports from."""
    for path in sorted(ROOT.rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield path, node.module or ""


def has_interface(package):
    return "__all__" in (package / "__init__.py").read_text("utf-8") and package != ROOT


def test_a_package_is_used_through_its_interface():
    bypasses = []
    for path, name in imports():
        module = ROOT.parent.joinpath(*name.split(".")).with_suffix(".py")
        is_foreign = name.startswith("mvjax.") and module.exists() and module.parent != path.parent
        if is_foreign and has_interface(module.parent):
            bypasses.append(f"{path.relative_to(ROOT)} imports {name}")
    assert not bypasses


def test_only_the_compiler_uses_jaxs_internals():
    users = {path for path, name in imports() if name.startswith(JAX_INTERNALS)}
    assert {path.relative_to(ROOT).parts[0] for path in users} == {"_compiler"}
