"""What makes two runs the same run, so that one may resume the other."""

import hashlib
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from mvjax._base.trees import is_parameter, named_leaves
from mvjax._equation.model import (
    StratonovichModel,
    noise_growth_of,
    representative,
    state_tree_of,
    walls_of,
)
from mvjax._files.storage import fingerprints
from mvjax._files.storage.versions import library_versions
from mvjax._solver.loop import Request, Run
from mvjax._solver.step import functionals_of

# A digest covers the engine's code as well as the user's. Raise this with any change to the trace
# of a step, so that a checkpoint does not take the new engine for an edit of a user's scheme.
_DIGEST_VERSION = "7"


def facts_of(request: Request, run: Run) -> dict[str, Any]:
    """The settings that must be equal for a run to resume. The manifest holds them."""
    problem, grid = run.integrator.problem, request.grid
    layout = problem.layout
    parameters, structure = request.parameters, request.structure
    facts = {
        "model": type(problem.model).__name__,
        "growth": float(problem.model.growth),
        **{f"parameter {name}": _summary(value) for name, value in parameters.items()},
        **{f"field {name}": text for name, text in structure},
        "scheme": type(problem.scheme).__name__,
        "key": request.key.tolist(),
        **{"t0": grid.t0, "dt": grid.dt, "noise_dt": grid.noise_dt},
        **{"n": layout.n, "replicas": layout.replicas},
        **{"particle shape": list(layout.shape), "dtype": layout.dtype.name},
    }
    if tree := state_tree_of(problem.model):
        facts["leaves"] = [*map("{} {}{}".format, tree.names, tree.kinds, map(list, tree.shapes))]
    if functionals := functionals_of(problem.trackers):
        facts["functionals"] = {k: type(each).__name__ for k, each in functionals.by_name.items()}
    if signals := problem.info.signals:
        facts["a Signal's times"] = sorted(k.digest for k in signals.at_t | signals.elsewhere)
    if request.adaptive:  # Its steps and its noise go by its whole span.
        facts |= {"dt": repr(request.adaptive), "noise_dt": None, "t1": grid.t1}
    if "noise_growth" not in parameters and (r := float(noise_growth_of(problem.model))):
        facts["noise_growth"] = r
    if problem.info.walls:
        facts["walls"] = [type(wall).__name__ for wall in walls_of(representative(problem.model))]
    if problem.info.bounces:
        facts["velocity"] = [
            [*bounce[:2]] for bounce in problem.coefficients().dynamics.box().bounces
        ]
    if common := [k for k, source in enumerate(problem.sources()) if source.common]:
        facts["common jumps"] = common
    if isinstance(problem.model, StratonovichModel):
        facts["noise"] = "Stratonovich"
    return facts


def differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    return [
        f"{name} was {old.get(name)} and is now {new.get(name)}"
        for name in old | new
        if old.get(name) != new.get(name)
    ]


def refuse_if(changes: list[str], directory: Path) -> None:
    if changes:
        raise ValueError(
            f"The checkpoint in {directory} is of another run: {'; '.join(changes[:4])}. "
            "Undo that, or choose a new directory."
        )


def _summary(value: Any) -> Any:
    array = np.asarray(value, float)
    return array.tolist() if array.size <= 8 else hashlib.sha256(array.tobytes()).hexdigest()[:16]


def _scheme_changes(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    changes = [f"the scheme's {text}" for text in differences(old["parameters"], new["parameters"])]
    if old["code"] != new["code"]:
        changes.append("the scheme's code has been edited")
    return changes


class RunFingerprint:
    """Computes and checks the fingerprints that each checkpoint holds.

    Make it at the run's start.
    """

    def __init__(self, request: Request, run: Run) -> None:
        self.request, self.run, self.problem = request, run, run.integrator.problem
        self.first = fingerprints.few_particles(self.problem, run.loop.state)
        self.start = fingerprints.of_start(
            self.problem, run.loop.state, self.first, request.grid.t0
        )

    def compute(self) -> dict[str, Any]:
        time, state, _ = self.run.loop
        clouds = [self.first.tolist(), fingerprints.few_particles(self.problem, state).tolist()]
        where = {"clouds": clouds, "t": self.request.grid.time(time.step)}
        return where | {
            "prints": self._prints(where),
            "code": self._code(),
            "scheme": self._scheme(),
        }

    def check(self, stored: dict[str, Any], directory: Path) -> None:
        """Raise if the values have changed. Warn if only the code has."""
        refuse_if(fingerprints.changed(stored["prints"], self._prints(stored)), directory)
        (*digests, versions), (*now, today) = stored["code"], self._code()
        scheme = stored.get("scheme", self._scheme())
        # The scheme's digest covers these too, so an edit of the scheme cannot be told apart.
        if versions != today or digests[0] != now[0]:
            scheme = scheme | {"code": self._scheme()["code"]}
        refuse_if(_scheme_changes(scheme, self._scheme()), directory)
        if versions == today and digests != now:
            warnings.warn(
                f"The model or observe has been edited since the checkpoint in {directory}. The "
                "run resumes, because they give the same values at the particles that were tried. "
                "If the edit matters elsewhere, choose a new directory.",
                stacklevel=2,
            )

    def _prints(self, where: dict[str, Any]) -> fingerprints.Prints:
        t0, observe = self.request.grid.t0, self.request.observe
        return self.start | fingerprints.of_code(
            self.problem, observe, where["clouds"], t0, where["t"]
        )

    def _scheme(self) -> dict[str, Any]:
        fields = named_leaves(self.problem.scheme)
        numbers = {k: _summary(v) for k, v in fields.items() if is_parameter(v)}
        return {"parameters": numbers, "code": self.problem.scheme_trace_key.digest}

    def _code(self) -> list[Any]:
        observe, versions = self.request.observe, library_versions() | {"digest": _DIGEST_VERSION}
        return [
            self.problem.trace_key.digest,
            observe and observe.trace_key.digest,
            versions,
        ]
