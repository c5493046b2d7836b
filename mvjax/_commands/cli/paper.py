"""`mvjax paper`."""

import time
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from mvjax._commands.cli.options import Float64, Json, Overwrite, Seed, precision

FORMAT_VERSION = 1


def paper(
    out: Annotated[Path, Option(help="The directory to write to.")] = Path("out/paper"),
    float64: Float64 = False,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Reproduce the paper's six figures, and test its claims."""
    import jax

    from mvjax._commands.cli.output import interactive, reserve, to_json, write_figure
    from mvjax._commands.paper import run_paper
    from mvjax._files.storage import atomically, library_versions

    began, figures = time.monotonic(), {k: out / f"figure{k}.png" for k in range(1, 7)}
    reserve(overwrite, out / "results.json", *figures.values())
    with precision(float64):
        outcomes = run_paper(seed, interactive())
    for number, outcome in outcomes.items():
        write_figure(figures[number], outcome.size, outcome.draw, overwrite)
    results: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "claims": [{"figure": k} | vars(c) for k, done in outcomes.items() for c in done.claims],
        "notes": [outcome.note for outcome in outcomes.values() if outcome.note],
        "seed": seed,
        "backend": jax.default_backend(),
        "versions": library_versions(),
        "seconds": round(time.monotonic() - began, 1),
    }
    with atomically(out / "results.json", overwrite=overwrite) as scratch:
        scratch.write_text(to_json(results))
    if as_json:
        print(to_json(results))
    else:
        _print_table(results, out)


def _print_table(results: dict[str, Any], out: Path) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table("Fig.", "The paper's claim", "Measured", "Holds", box=box.SIMPLE_HEAD)
    for row in results["claims"]:
        table.add_row(
            str(row["figure"]), row["claim"], row["measured"], "yes" if row["holds"] else "NO"
        )
    closing = f"Wrote six figures and results.json to {out} in {results['seconds']} s."
    Console(markup=False, highlight=False).print(table, *results["notes"], closing, sep="\n")
