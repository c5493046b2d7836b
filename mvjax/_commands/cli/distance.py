"""`mvjax distance`."""

from pathlib import Path
from typing import Annotated, Any, cast

import numpy as np
from typer import Argument, Option

from mvjax._commands.cli import options

File = Annotated[Path, Argument(help="A table, or the result.nc of a run.")]


def distance(
    a: File,
    b: File,
    p: Annotated[float, Option(help="The order.")] = 2.0,
    method: Annotated[str, Option(help="exact, sinkhorn or sliced.")] = "exact",
    at: Annotated[float | None, Option(help="The time to compare, if a file has several.")] = None,
    time: options.Time = None,
    id: options.Id = None,
    values: options.Values = None,
    layout: options.Layout = None,
    time_unit: options.TimeUnit = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    day_first: options.DayFirst = None,
    missing: options.Missing = None,
    divisions: options.Divisions = None,
    max_bytes: options.MaxBytes = None,
    as_json: options.Json = False,
) -> None:
    """The Wasserstein distance between two files' clouds, beside its sampling floor."""
    reading = options.of_tables(locals())
    import jax

    from mvjax._commands.cli.output import report
    from mvjax._estimates.distances import Method, sampling_floor, wasserstein

    (x, first), (y, second) = _cloud(a, at, reading), _cloud(b, at, reading)
    how = cast(Method, method)  # `wasserstein` refuses any other.
    with jax.enable_x64():
        value, floor = float(wasserstein(x, y, p=p, method=how)), None
        if len(x) > 1:
            repeats = 8 if x.size == len(x) else 2
            sizes = len(x), len(y)
            floor = sampling_floor(
                x, key=jax.random.key(0), n=sizes, repeats=repeats, p=p, method=how
            )
    facts: dict[str, object] = {
        "p": p,
        "method": method,
        "distance": value,
        "floor": floor,
        "sizes": [len(x), len(y)],
    }
    text = f"W{p:g} = {value:.6g} ({method}, {len(x)} and {len(y)} points)"
    if floor is not None:
        text += f"\nTwo samples of the first law would show about {floor:.2g}."
    facts["missing"] = [data.missing if data else 0 for data in (first, second)]
    facts["readings"] = [data and data.reading._asdict() for data in (first, second)]
    text += "".join(f"\n{path}: {data.reading}" for path, data in ((a, first), (b, second)) if data)
    report(as_json, facts, text)


def _cloud(path: Path, at: float | None, reading: dict[str, Any]) -> tuple[np.ndarray, Any]:
    """A file's cloud, and the data that it came from if the file is a table."""
    from mvjax._commands.cli.loading import load_table
    from mvjax._equation.laws import flat_start
    from mvjax._files.datasets import Stationary, Tracks
    from mvjax._files.storage import load
    from mvjax._solver.frontend import saved_particles

    if path.suffix == ".nc":
        run = load(path)
        if run.settings.replicas is not None:
            raise ValueError(f"{path} holds replicas. Choose one in Python, with mv.load.")
        final, saved = flat_start(run.final)[0], saved_particles(run)
        if at is None:
            return np.asarray(final), None
        ts, xs = ([run.settings.t1], [final]) if saved is None else (run.ts, saved)
        return np.asarray(xs[_find(path, np.asarray(ts), at)]), None
    data = load_table(path, reading)
    if isinstance(data, Stationary):
        return data.sample, data
    snapshots = data.snapshots() if isinstance(data, Tracks) else data
    return snapshots.clouds[_find(path, snapshots.ts, at)], data


def _find(path: Path, ts: np.ndarray, at: float | None) -> int:
    if at is None and len(ts) == 1:
        return 0
    if at is None or not np.isclose(ts, at, rtol=1e-6, atol=0).any():
        raise ValueError(f"{path} has the times {ts[:12].tolist()}. Choose one with --at.")
    return int(np.abs(ts - at).argmin())
