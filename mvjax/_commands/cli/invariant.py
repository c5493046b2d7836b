"""`mvjax invariant`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from mvjax._commands.cli.options import (
    Atol,
    Budget,
    Float64,
    Json,
    ModelName,
    Overwrite,
    Rtol,
    SchemeName,
    Seed,
    Settings,
    Start,
    precision,
)


def invariant(
    name: ModelName,
    settings: Settings = None,
    x0: Start = None,
    atol: Atol = None,
    rtol: Rtol = None,
    budget: Budget = 120.0,
    scheme: SchemeName = None,
    float64: Float64 = False,
    seed: Seed = 0,
    plot: Annotated[Path, Option(help="Where to draw the density.")] = Path("out/invariant.png"),
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Find a model's stationary mean and variance, and draw its density."""
    import jax

    from mvjax._commands.cli.loading import load_model, load_scheme, load_start
    from mvjax._commands.cli.output import interactive, report, reserve, write_plot
    from mvjax._estimates.limits import invariant_measure

    model, key = load_model(name, settings), jax.random.key(seed)
    reserve(overwrite, plot)
    with precision(float64):
        result = invariant_measure(
            model,
            load_start(model, x0),
            key=key,
            atol=atol,
            rtol=rtol,
            budget=budget,
            progress=interactive(),
            scheme=load_scheme(scheme) if scheme else None,
        )
    facts = {k: v for k, v in vars(result).items() if k != "particles"} | {"plot": plot}
    report(as_json, facts, f"{result}\nThe density is in {plot}")
    write_plot(plot, result, f"The invariant measure of {type(model).__name__}", overwrite)
