"""`mvjax check`."""

from typing import Annotated

from typer import Option

from mvjax._commands.cli.options import Json, ModelName, Seed, Settings


def check(
    name: ModelName,
    settings: Settings = None,
    dim: Annotated[int | None, Option(help="The dimension. Default: the model's own.")] = None,
    constant: Annotated[
        list[str] | None, Option(metavar="NAME=VALUE", help="A known constant. Repeatable.")
    ] = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Say which of the paper's theorems apply to a model."""
    import jax

    from mvjax._commands.cli.loading import load_model
    from mvjax._commands.cli.output import report
    from mvjax._estimates.theorems import check_assumptions

    try:
        known = {k.strip(): float(v) for k, v in (text.split("=") for text in constant or [])}
    except ValueError:
        raise ValueError("Write --constant as name=number, such as L1=2.") from None
    model = load_model(name, settings)
    result = check_assumptions(model, dim=dim, constants=known, key=jax.random.key(seed))
    report(as_json, result, result)
