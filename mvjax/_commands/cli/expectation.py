"""`mvjax expectation`."""

from typing import Annotated

from typer import Exit, Option

from mvjax._commands.cli import options

Observe = Annotated[
    list[str] | None,
    Option(
        metavar="WHAT...",
        help="Any of mean, var, cov, absorbed, flux, cdf(x), quantile(q) and file.py:function. "
        "Default: mean and var.",
    ),
]


def expectation(
    name: options.ModelName,
    t1: Annotated[float, Option(help="The final time.")],
    observe: Observe = None,
    wrt: Annotated[list[str] | None, Option(help="Fields, or x0, to differentiate in.")] = None,
    settings: options.Settings = None,
    x0: options.Start = None,
    atol: options.Atol = None,
    rtol: options.Rtol = None,
    budget: options.Budget = 120.0,
    scheme: options.SchemeName = None,
    float64: options.Float64 = False,
    seed: options.Seed = 0,
    as_json: options.Json = False,
) -> None:
    """Find statistics of the limiting law at t1. The status is 3 if the tolerance is not met."""
    import jax

    from mvjax._commands.cli.loading import advice_as_flags, load_model, load_scheme, load_start
    from mvjax._commands.cli.observers import load_observer
    from mvjax._commands.cli.output import interactive, report
    from mvjax._estimates.limits import expectation as find

    model, observer = load_model(name, settings), load_observer(observe or ["mean", "var"])
    with options.precision(float64), advice_as_flags(["atol", "rtol", "budget", "t1"]):
        result = find(
            model,
            load_start(model, x0),
            observer,
            t1=t1,
            key=jax.random.key(seed),
            atol=atol,
            rtol=rtol,
            budget=budget,
            progress=interactive(),
            scheme=load_scheme(scheme) if scheme else None,
            wrt=wrt or (),
        )
    report(as_json, result, result)
    if not result.converged:
        raise Exit(3)
