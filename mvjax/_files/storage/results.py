"""Solutions as NetCDF files, which xarray and other tools open too."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from mvjax._base.errors import is_system_error
from mvjax._base.extras import import_extra
from mvjax._base.settings import with_engine_settings
from mvjax._base.trees import named_leaves
from mvjax._equation.measure import Carried
from mvjax._files.storage.atomic import atomically
from mvjax._files.storage.carried import stored_name
from mvjax._files.storage.hosts import on_host
from mvjax._files.storage.safe_hdf5 import safe_file
from mvjax._files.storage.versions import check_format, library_versions
from mvjax._solver.frontend import Settings, Solution, error_estimates_of, restart_state
from mvjax._solver.loop import Adaptive
from mvjax._solver.step import derivative_only_names

# Format 2 adds carried values and per-particle parameters. A result with neither has format 1.
# Format 3 is that of an adaptive run, whose `dt` is a dict.
FORMAT_VERSION = 3
_FORMAT = "mvjax-solution"
# Any other tree in a file is one that the run carried for each particle.
_TREES = {"observed", "parameters", "per_system", "per_particle", "seeds"}


@with_engine_settings
def save(path: str | os.PathLike[str], solution: Solution, *, overwrite: bool = False) -> None:
    """Write a `Solution` to a NetCDF file, whole or not at all.

    With several processes, all must call it, and the first one writes.

    Args:
        path: The file to write.
        solution: What `solve` returned.
        overwrite: Whether to replace a file that exists.

    Raises:
        FileExistsError: If the file exists, and `overwrite` is false.
        OSError: If the disk is full. An old file is then left whole.
        ImportError: If the extra `storage` is not installed.

    Examples:
        >>> mv.save("run.nc", sol)
    """
    xarray = import_storage()
    if not isinstance(solution, Solution):
        raise TypeError(f"solution is a {type(solution).__name__}. Call mv.save(path, solution).")
    if np.ndim(solution.ts) != 1:
        raise ValueError("This Solution was batched by vmap. Save each one, or use replicas=.")
    solution, settings = jax.tree.map(on_host, solution), solution.settings
    if jax.process_index() != 0:
        return
    lead = () if settings.replicas is None else ("replica",)
    cloud = ("particle", "coordinate")[: solution.final.ndim - len(lead)]
    variables: dict[str, Any] = {
        "final": ((*lead, *cloud), solution.final),
        "key": ("key_word", solution.key),
        "ok": ((), solution.ok),
    }
    if (estimates := error_estimates_of(solution)) is not None:
        variables["accuracy"] = (("cause", "finding"), estimates)
    if solution.xs is not None:
        variables["xs"] = ((*lead, "time", *cloud), solution.xs)
    trees = {
        "observed": _encode(solution.observed, "observed", (*lead, "time"), variables),
        "parameters": _encode(solution.parameters, "parameter", (), variables),
    }
    restart, rows = restart_state(solution), (*lead, "particle")
    carried = restart.carried.without(derivative_only_names())
    if is_new := any([*carried, solution.per_particle]):
        for name, tree in carried.per_particle.items():
            trees[name] = _encode(tree, stored_name(name), rows, variables)
        trees["per_system"] = _encode(carried.per_system, "per_system", lead, variables)
        trees["per_particle"] = _encode(solution.per_particle, "per_particle", rows, variables)
        trees["seeds"] = _encode(restart.seeds, "seeds", (), variables)
    attributes = {
        "format": _FORMAT,
        "format_version": 3 if isinstance(settings.dt, Adaptive) else 1 + is_new,
        "settings": json.dumps(dataclasses.asdict(settings)),
        "trees": json.dumps(trees),
        "versions": json.dumps(library_versions()),
    }
    dataset = xarray.Dataset(variables, {"time": solution.ts}, attributes)
    checksums = {name: {"fletcher32": True} for name in dataset.variables if dataset[name].size > 1}
    with atomically(Path(path), overwrite=overwrite) as scratch, safe_file(scratch) as file:
        dataset.to_netcdf(file, engine="h5netcdf", encoding=checksums)


@with_engine_settings
def load(path: str | os.PathLike[str]) -> Solution:
    """Read what `save` wrote. The arrays are NumPy's, so they keep their precision.

    Args:
        path: A file that `save` wrote, in this release or an earlier one.

    Returns:
        The solution, which `solve` can continue.

    Raises:
        FileNotFoundError: If there is no such file.
        ValueError: If it is no result, or is of a newer format.
        ImportError: If the extra `storage` is not installed.

    Examples:
        >>> mv.save("run.nc", sol)
        >>> mv.load("run.nc").settings.n
        500
    """
    xarray, path = import_storage(), Path(path)
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    try:
        with path.open("rb") as file:  # xarray would expand a ~ in a name.
            dataset = xarray.load_dataset(file, engine="h5netcdf")
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        if is_system_error(error):
            raise
        raise ValueError(
            f"{path} is cut short, damaged or not NetCDF. Copy it again, or repeat the run."
        ) from error
    if dataset.attrs.get("format") != _FORMAT:
        raise ValueError(f"{path} was not written by mv.save. Open it with xarray.")
    check_format(path, dataset.attrs["format_version"], FORMAT_VERSION)
    settings, trees = (json.loads(dataset.attrs[name]) for name in ("settings", "trees"))
    settings["structure"] = tuple(map(tuple, settings["structure"]))
    if isinstance(settings["dt"], dict):
        settings["dt"] = Adaptive(**settings["dt"])
    trees = {name: _decode(tree, dataset) for name, tree in trees.items()}
    carried = {k: tree for k, tree in trees.items() if k not in _TREES and tree is not None}
    return Solution(
        ts=dataset["time"].values,
        observed=trees["observed"],
        ok=dataset["ok"].values[()],
        settings=Settings(**settings),
        parameters=trees["parameters"],
        _key=dataset["key"].values,
        _final=dataset["final"].values,
        _xs=dataset["xs"].values if "xs" in dataset else None,
        _error_estimates=dataset["accuracy"].values if "accuracy" in dataset else None,
        _particle_params=trees.get("per_particle") or None,
        _seeds=trees.get("seeds"),
        _carried=Carried(carried, trees.get("per_system", {})),
    )


def import_storage() -> Any:
    """xarray, after making sure that its NetCDF engine is there too."""
    for module in ("h5py", "h5netcdf"):
        import_extra(module, "storage", "Saving and loading results")
    return import_extra("xarray", "storage", "Saving and loading results")


def _encode(tree: PyTree, name: str, axes: tuple[str, ...], variables: dict[str, Any]) -> PyTree:
    """Add the leaves to `variables`, and describe the nesting. Other containers become dicts."""
    if tree is None:
        return None
    if isinstance(tree, np.ndarray | np.generic):
        if np.iscomplexobj(tree):
            return {"complex": _encode((tree.real, tree.imag), name, axes, variables)}
        name = name.replace("/", "_")
        while name in variables:
            name += "_"
        own = [f"{name}_axis{k}" for k in range(tree.ndim - len(axes))]
        variables[name] = ((*axes, *own), tree)
        return name
    if type(tree) in {list, tuple}:
        items = [_encode(v, f"{name}.{k}", axes, variables) for k, v in enumerate(tree)]
        return {type(tree).__name__: items}
    fields = tree if isinstance(tree, dict) else named_leaves(tree)
    return {"dict": [[k, _encode(v, f"{name}.{k}", axes, variables)] for k, v in fields.items()]}


def _decode(tree: PyTree, dataset: Any) -> PyTree:
    if tree is None or isinstance(tree, str):
        return tree and dataset[tree].values[()]
    ((kind, items),) = tree.items()
    if kind == "complex":
        real, imaginary = _decode(items, dataset)
        return real + 1j * imaginary
    if kind == "dict":
        return {key: _decode(item, dataset) for key, item in items}
    return (tuple if kind == "tuple" else list)(_decode(item, dataset) for item in items)
