"""`mvjax fit`."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, cast

from typer import Argument, Exit, Option

from mvjax._commands.cli import options

Names = Annotated[list[str] | None, Option(metavar="NAME...", help="Those to keep above 0.")]
Noise = Annotated[
    list[str] | None,
    Option(metavar="SCALE...", help="A measurement's standard deviation, or fit."),
]
Observed = Annotated[
    list[int] | None,
    Option(metavar="PLACE...", help="The place in the model's x of each coordinate, from 0."),
]
Method = Annotated[str | None, Option(help="likelihood or moments. Default: the first, if usable.")]
_PRIVATE = {"model", "_simulate", "residuals", "ts"}


def fit(
    name: options.ModelName,
    data: Annotated[Path, Argument(help="CSV, TSV, xlsx, .npy or .npz, packed or not.")],
    params: Annotated[list[str], Option(metavar="NAME...", help="The parameters to fit.")],
    positive: Names = None,
    settings: options.Settings = None,
    observation_noise: Noise = None,
    observed: Observed = None,
    method: Method = None,
    max_steps: Annotated[int, Option(help="The most steps of the search.")] = 200,
    unpaired: Annotated[bool, Option("--unpaired", help="Read tracks as snapshots.")] = False,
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
    scheme: options.SchemeName = None,
    float64: options.Float64 = False,
    seed: options.Seed = 0,
    plot: options.Plot = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Fit a model's parameters to a table. The status is 3 if it does not converge."""
    reading = options.of_tables(locals())
    import jax

    from mvjax._commands.cli.loading import advice_as_flags, load_model, load_scheme, load_table
    from mvjax._commands.cli.output import interactive, report, reserve, write_figure
    from mvjax._files.datasets import Tracks
    from mvjax._inference.fit import fit as fit_model

    model = load_model(name, settings)
    reserve(overwrite, plot)
    table = load_table(data, reading)
    if unpaired and isinstance(table, Tracks):
        table = table.snapshots()
    key = jax.random.key(seed)
    flags = "observation_noise", "observed", "method", "max_steps"
    with options.precision(float64), advice_as_flags(flags):
        result = fit_model(
            model,
            table,
            params=params,
            positive=positive or (),
            observation_noise=_noise(observation_noise),
            observed=observed,
            method=cast(Any, method),
            max_steps=max_steps,
            key=key,
            progress=interactive(),
            scheme=load_scheme(scheme) if scheme else None,
        )
    facts = {k: v for k, v in vars(result).items() if k not in _PRIVATE}
    facts |= {"aic": result.aic, "data": repr(table).splitlines()[0], "missing": table.missing}
    facts["reading"] = table.reading and table.reading._asdict()
    report(as_json, facts, f"{table}\n{result}")
    if plot:
        with options.precision(float64):  # The plot simulates the fitted model.
            size = (13, 4.3) if result.ts is not None else (10, 4.3)
            write_figure(plot, size, lambda figure: _draw(figure, result), overwrite)
    if not result.converged:
        raise Exit(3)


def _noise(words: list[str] | None) -> Any:
    if not words or words == ["fit"]:
        return "fit" if words else None
    try:
        return [*map(float, words)]
    except ValueError:
        raise ValueError(f"--observation-noise {words[0]}: pass numbers, or fit.") from None


def _draw(figure: Any, result: Any) -> None:
    from mvjax import plots

    panels: list[Callable[..., Any]] = [plots.fit, plots.residuals]
    if result.ts is not None:
        panels.append(plots.autocorrelation)
    for panel, ax in zip(panels, figure.subplots(1, len(panels)), strict=True):
        panel(result, ax=ax)
    figure.suptitle(type(result.model).__name__)
