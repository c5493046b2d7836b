"""Solutions as NetCDF files, which xarray and other tools open too."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from mvjax._base.errors import is_system_error
from mvjax._base.extras import import_extra
from mvjax._base.settings import with_engine_settings
from mvjax._base.state_tree import StateTree, side_by_side
from mvjax._equation.measure import HITS, Carried
from mvjax._files.storage.atomic import atomically
from mvjax._files.storage.carried import stored_name
from mvjax._files.storage.encoding import decode, encode
from mvjax._files.storage.hosts import on_host
from mvjax._files.storage.safe_hdf5 import safe_file
from mvjax._files.storage.versions import check_format, library_versions
from mvjax._solver.frontend import (
    Settings,
    Solution,
    error_estimates_of,
    restart_state,
    saved_particles,
)
from mvjax._solver.loop import Adaptive
from mvjax._solver.step import derivative_only_names

# Format 2 adds carried values and per-particle parameters. A result with neither has format 1.
# Format 3 adds named leaves, carried values other than hits, and an adaptive run's dict for `dt`.
FORMAT_VERSION = 3
_FORMAT = "mvjax-solution"
# Any other tree in a file is one that the run carried for each particle.
_TREES = {"observed", "parameters", "per_system", "per_particle", "seeds", "final", "xs"}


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
    restart, rows = restart_state(solution), (*lead, "particle")
    variables: dict[str, Any] = {"key": ("key_word", solution.key), "ok": ((), solution.ok)}
    if (estimates := error_estimates_of(solution)) is not None:
        variables["accuracy"] = (("cause", "finding"), estimates)
    trees = {
        "observed": encode(solution.observed, "observed", (*lead, "time"), variables),
        "parameters": encode(solution.parameters, "parameter", (), variables),
    }
    for name, x, axes in (
        ("final", restart.particles, rows),
        ("xs", saved_particles(solution), (*lead, "time", "particle")),
    ):
        if x is not None and restart.tree:
            trees[name] = encode(restart.tree.unflatten(x), name, axes, variables, as_fields=True)
        elif x is not None:
            variables[name] = (*axes, "coordinate")[: x.ndim], x
    carried = restart.carried.without(derivative_only_names())
    if is_new := any([*carried, solution.per_particle]):
        for name, tree in carried.per_particle.items():
            trees[name] = encode(tree, stored_name(name), rows, variables, as_fields=True)
        trees["per_system"] = encode(carried.per_system, "per_system", lead, variables)
        trees["per_particle"] = encode(solution.per_particle, "per_particle", rows, variables)
        trees["seeds"] = encode(restart.seeds, "seeds", (), variables)
    is_newest = restart.tree or any(carried.without([HITS]))
    attributes = {
        "format": _FORMAT,
        "format_version": 3 if is_newest else 1 + is_new,
        "dtype": restart.particles.dtype.name,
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
    trees = {name: decode(tree, dataset) for name, tree in trees.items()}
    carried = {k: tree for k, tree in trees.items() if k not in _TREES and tree is not None}
    lead = 1 + (settings["replicas"] is not None)
    state = trees.get("final")

    def particles(name: str, axes: int) -> Any:
        if name in trees:
            return side_by_side(trees[name], axes, dataset.attrs["dtype"])
        return dataset[name].values if name in dataset else None

    return Solution(
        ts=dataset["time"].values,
        observed=trees["observed"],
        ok=dataset["ok"].values[()],
        settings=Settings(**settings),
        parameters=trees["parameters"],
        _key=dataset["key"].values,
        _final=particles("final", lead),
        _xs=particles("xs", lead + 1),
        _tree=None if state is None else StateTree.of(state, lead),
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
