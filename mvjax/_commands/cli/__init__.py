"""The `mvjax` command, with one file for each subcommand.

A command reads its arguments, calls the library and prints. An error is one line on standard
error. No file is replaced without `--overwrite`. A command imports the library only when it runs,
so that help and usage errors need no JAX.
"""

import atexit
import contextlib
import gc
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import typer

from mvjax._commands.cli.caching import with_cache
from mvjax._commands.cli.check import check
from mvjax._commands.cli.distance import distance
from mvjax._commands.cli.encoding import spell_out_what_cannot_be_printed
from mvjax._commands.cli.expectation import expectation
from mvjax._commands.cli.failures import one_line
from mvjax._commands.cli.fit import fit
from mvjax._commands.cli.invariant import invariant
from mvjax._commands.cli.options import spread_lists
from mvjax._commands.cli.paper import paper
from mvjax._commands.cli.probability import probability
from mvjax._commands.cli.run import run
from mvjax._commands.cli.selftest import selftest

app = typer.Typer(
    help="McKean-Vlasov SDEs with Lévy jumps and superlinear drift.",
    add_completion=False,
    rich_markup_mode=None,
)
for command in (paper, run, expectation, probability, distance, check, invariant, fit, selftest):
    app.command()(with_cache(command))


def main(arguments: list[str] | None = None) -> int:
    """Run a command. An error is one line on standard error, and a status other than 0."""
    spell_out_what_cannot_be_printed()
    arguments = spread_lists(sys.argv[1:] if arguments is None else arguments)
    try:
        with warnings.catch_warnings(), _collecting_rarely():
            warnings.showwarning = _show_warning
            run_it = typer.main.get_command(app).main
            return run_it(arguments or ["--help"], "mvjax", standalone_mode=False) or 0
    except (KeyboardInterrupt, typer.Abort):
        return 130
    except Exception as error:
        print(f"error: {one_line(error)}", file=sys.stderr)
        return getattr(error, "exit_code", 1)


@contextlib.contextmanager
def _collecting_rarely() -> Iterator[None]:
    """Imports and traces make many objects that last, among which a search for garbage is slow."""
    atexit.register(gc.freeze)
    thresholds = gc.get_threshold()
    gc.set_threshold(100_000)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


def _show_warning(message: Any, *where: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)
