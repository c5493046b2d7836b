"""`mvjax run`."""

import dataclasses
import inspect
import os
import shutil
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from typer import Argument, Context, Option

from mvjax._base.messages import figures
from mvjax._commands.cli.options import (
    Float64,
    Json,
    Overwrite,
    Seed,
    Settings,
    Start,
    precision,
    step,
)


def run(
    context: Context,
    name: Annotated[
        str | None, Argument(metavar="[MODEL]", help="A built-in name, or file.py:Class.")
    ] = None,
    settings: Settings = None,
    x0: Start = None,
    n: Annotated[float, Option(metavar="COUNT", help="The number of particles.")] = 2000,
    t1: Annotated[float, Option(help="The final time.")] = 5.0,
    dt: Annotated[
        float, Option(parser=step, help="The step, such as 0.01 or 2^-8. With --rtol, the longest.")
    ] = 2**-8,
    rtol: Annotated[float | None, Option(help="Choose the steps for this relative error.")] = None,
    atol: Annotated[float | None, Option(help="The same for an error in the units of x.")] = None,
    scheme: Annotated[
        str,
        Option(
            help="TamedEuler, TamedWeak2, TamedMilstein, SemiImplicit, Euler or file.py:Class. "
            "With --rtol the default is the most accurate."
        ),
    ] = "TamedEuler",
    saves: Annotated[int, Option(help="How many evenly spaced times to save.")] = 6,
    replicas: Annotated[int | None, Option(help="Independent systems.")] = None,
    devices: Annotated[int, Option(help="Devices to share the particles.")] = 1,
    float64: Float64 = False,
    seed: Seed = 0,
    out: Annotated[Path, Option(help="The directory for result.nc and plot.png.")] = Path(
        "out/run"
    ),
    checkpoint_every: Annotated[float, Option(help="Seconds between checkpoints.")] = 60.0,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Simulate a model, or with none, list the built-in ones.

    After a crash, the same command resumes from its last checkpoint.
    """
    import jax

    from mvjax._base.checks import check_count
    from mvjax._commands.cli.loading import load_model, load_scheme, load_start
    from mvjax._commands.cli.output import interactive, report, reserve, write_plot
    from mvjax._files.storage import Checkpoint, import_storage, save
    from mvjax._solver.frontend import device_mesh, solve
    from mvjax._solver.loop import Adaptive

    if name is None:
        return _list_models(as_json)
    model, result, plot = load_model(name, settings), out / "result.nc", out / "plot.png"
    import_storage()
    checkpoints = out / "checkpoint"
    # The result is written last, so a plot beside checkpoints is this run's own.
    reserve(overwrite, result, None if checkpoints.exists() else plot)
    options: dict[str, Any] = {"dt": dt, "scheme": load_scheme(scheme)}
    if rtol is not None or atol is not None:
        options["dt"] = Adaptive(rtol or 0.0, atol, dt if _is_given(context, "dt") else None)
        if not _is_given(context, "scheme"):
            del options["scheme"]
    with precision(float64):
        solution = solve(
            model,
            load_start(model, x0),
            n=check_count("--n", n),
            t1=t1,
            key=jax.random.key(seed),
            save_at=np.linspace(t1, 0, check_count("--saves", saves))[::-1],
            replicas=replicas,
            mesh=device_mesh(devices) if devices != 1 else None,
            progress=interactive(),
            checkpoint=Checkpoint(checkpoints, every=checkpoint_every),
            **options,
        )
    write_plot(plot, solution, type(model).__name__, overwrite=True)
    save(result, solution, overwrite=overwrite)
    # Renamed first, so that an interrupted removal leaves no partial checkpoint.
    shutil.rmtree(checkpoints.rename(out / f".checkpoint-{os.getpid()}"))
    x = jax.tree.map(np.asarray, solution.final)
    axes = (0,) if replicas is None else (0, 1)
    mean, var = (jax.tree.map(lambda a, f=f: f(a, axes, float), x) for f in (np.mean, np.var))
    facts = vars(solution.settings) | {"mean": mean, "var": var, "result": result, "plot": plot}
    facts |= {"steps": solution.steps, "findings": solution.findings}
    text = f"At t={t1:g}: mean {figures(mean, 7)}, variance {figures(var, 5)}"
    if isinstance(options["dt"], Adaptive):
        text += f", after {np.max(solution.steps)} steps of {solution.settings.scheme}"
    report(as_json, facts, f"{text}\nWrote {result} and {plot}")


def _is_given(context: Context, option: str) -> bool:
    return getattr(context.get_parameter_source(option), "name", None) == "COMMANDLINE"


def _list_models(as_json: bool) -> None:
    from mvjax import models
    from mvjax._commands.cli.output import report

    facts, lines = {}, []
    for name in models.__all__:
        kind = getattr(models, name)
        about = (inspect.getdoc(kind) or "").splitlines()[0]
        fields = {field.name: field.default for field in dataclasses.fields(kind)}
        facts[name] = {"about": about, "parameters": fields}
        lines += [f"{name}: {about}", f"    parameters: {', '.join(fields)}"]
    report(as_json, facts, "\n".join(lines))
