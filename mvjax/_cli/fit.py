"""`mvjax fit`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from mvjax._cli import options

Names = Annotated[list[str] | None, Option(metavar="NAME...", help="Those to keep above 0.")]


def fit(
    name: options.ModelName,
    data: Annotated[Path, Argument(help="CSV, TSV, xlsx, .npy or .npz.")],
    params: Annotated[list[str], Option(metavar="NAME...", help="The parameters to fit.")],
    positive: Names = None,
    settings: options.Settings = None,
    unpaired: Annotated[bool, Option("--unpaired", help="Read tracks as snapshots.")] = False,
    time: options.Time = None,
    id: options.Id = None,
    values: options.Values = None,
    layout: options.Layout = None,
    time_unit: options.TimeUnit = None,
    decimal: options.Decimal = None,
    sheet: options.Sheet = None,
    scheme: options.SchemeName = None,
    float64: options.Float64 = False,
    seed: options.Seed = 0,
    plot: options.Plot = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Fit a model's parameters to a table. The status is 3 if it does not converge."""
    import jax

    from mvjax._cli.loading import load_model, load_scheme, load_table
    from mvjax._cli.output import interactive, report, reserve, write_plot
    from mvjax._fitting.data import Tracks
    from mvjax._fitting.fit import fit as fit_model

    model = load_model(name, settings)
    reserve(overwrite, plot)
    reading: Any = {"time": time, "id": id, "values": values, "layout": layout}
    table = load_table(data, time_unit=time_unit, decimal=decimal, sheet=sheet, **reading)
    if unpaired and isinstance(table, Tracks):
        table = table.snapshots()
    key = jax.random.key(seed)
    with options.precision(float64):
        result = fit_model(
            model,
            table,
            params=params,
            positive=positive or (),
            key=key,
            progress=interactive(),
            scheme=load_scheme(scheme) if scheme else None,
        )
    facts = {k: v for k, v in vars(result).items() if k not in {"model", "_simulate"}}
    report(as_json, facts | {"data": repr(table), "missing": table.missing}, f"{table}\n{result}")
    if plot:
        with options.precision(float64):  # The plot simulates the fitted model.
            write_plot(plot, result, type(model).__name__, overwrite)
    if not result.converged:
        raise Exit(3)
