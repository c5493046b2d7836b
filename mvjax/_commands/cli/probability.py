"""`mvjax probability`."""

from typing import Annotated

from typer import BadParameter, Exit, Option

from mvjax._commands.cli import options

Score = Annotated[
    str | None,
    Option(
        metavar="WHAT",
        help="A coordinate by number or name, norm, max, min, or file.py:function. Default: x.",
    ),
]


def probability(
    name: options.ModelName,
    t1: Annotated[float, Option(help="The final time.")],
    above: Annotated[float | None, Option(help="The level that the score must pass.")] = None,
    below: Annotated[float | None, Option(help="The same for a lower tail.")] = None,
    score: Score = None,
    ever: Annotated[bool, Option("--ever", help="At any time up to t1, not only then.")] = False,
    settings: options.Settings = None,
    x0: options.Start = None,
    rtol: Annotated[float, Option(help="The error to accept, as a share of the chance.")] = 0.1,
    budget: options.Budget = 120.0,
    scheme: options.SchemeName = None,
    float64: options.Float64 = False,
    seed: options.Seed = 0,
    plot: options.Plot = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
) -> None:
    """Find the chance of a rare event for one particle. The status is 3 if rtol is not met."""
    if (above is None) == (below is None):
        raise BadParameter("Pass one of --above and --below.")
    import jax

    from mvjax._commands.cli.loading import advice_as_flags, load_model, load_scheme, load_start
    from mvjax._commands.cli.observers import load_score
    from mvjax._commands.cli.output import interactive, report, reserve, write_plot
    from mvjax._estimates.rare import probability as find

    model, (sign, level) = load_model(name, settings), (1, above) if below is None else (-1, below)
    reserve(overwrite, plot)
    with options.precision(float64), advice_as_flags(["rtol", "budget", "t1"]):
        scored = load_score(score, start := load_start(model, x0))
        result = find(
            model,
            start,
            lambda x: sign * scored(x),
            above=sign * (level or 0.0),
            t1=t1,
            key=jax.random.key(seed),
            rtol=rtol,
            ever=ever,
            budget=budget,
            progress=interactive(),
            scheme=load_scheme(scheme) if scheme else None,
        )
    report(as_json, result, result)
    if plot:
        title = f"The {'upper tail of' if sign > 0 else 'upper tail of minus'} {score or 'x'}"
        write_plot(plot, result, f"{title} in {type(model).__name__}", overwrite)
    if not result.converged:
        raise Exit(3)
