"""`mvjax selftest`."""

import os
import platform
from collections.abc import Iterator
from typing import Annotated, Any

from typer import Argument, BadParameter, Exit

from mvjax._commands.cli.failures import one_line
from mvjax._commands.cli.options import Float64, Json, precision

_SETTINGS = "XLA_FLAGS", "JAX_PLATFORMS", "JAX_DEFAULT_MATMUL_PRECISION"
_ONLY_A_CPU = "JAX found only a CPU, so this report says nothing about a GPU."


def selftest(
    parts: Annotated[
        list[str] | None,
        Argument(help="Any of noise, jumps, schemes, gradient and speed. Default: all."),
    ] = None,
    float64: Float64 = False,
    as_json: Json = False,
) -> None:
    """Check mvjax against known answers on this device, and time it."""
    from mvjax._commands.cli.output import interactive, report
    from mvjax._commands.selftest import PARTS, run_selftest

    if unknown := [name for name in parts or () if name not in PARTS]:
        raise BadParameter(f"There is no part {unknown[0]}. Choose from {', '.join(PARTS)}.")
    with precision(float64):
        done = [_facts_of(part) for part in run_selftest(parts or [*PARTS], interactive())]
        facts = {"passed": all(part["passed"] for part in done), **_machine(), "parts": done}
    report(as_json, facts, "\n".join(_lines(facts)))
    if not facts["passed"]:
        raise Exit(4)


def _machine() -> dict[str, Any]:
    import jax

    from mvjax._compiler.runtime import device_of
    from mvjax._files.storage import library_versions

    device = device_of(())
    return {
        "platform": device.platform,
        "device": device.device_kind,
        "devices": jax.device_count(),
        "only_cpu": all(each.platform == "cpu" for each in jax.devices()),
        "runtime": " ".join(device.client.platform_version.split()),
        "host": f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores",
        "dtype": "float64" if jax.enable_x64.value else "float32",
        "versions": library_versions() | {"python": platform.python_version()},
        "settings": {name: os.environ[name] for name in _SETTINGS if name in os.environ},
    }


def _facts_of(part: Any) -> dict[str, Any]:
    return vars(part) | {
        "passed": part.passed,
        "checks": [check._asdict() | {"passed": check.passed} for check in part.checks],
        "timings": [timing._asdict() for timing in part.timings],
        "error": part.error and one_line(part.error),
    }


def _lines(facts: dict[str, Any]) -> Iterator[str]:
    yield ", ".join(f"{name} {version}" for name, version in facts["versions"].items())
    runtime = "" if facts["platform"] == "cpu" else f" ({facts['runtime']})"
    yield f"{facts['devices']} x {facts['device']}{runtime} on {facts['host']}, in {facts['dtype']}"
    yield from (f"{name}={value}" for name, value in facts["settings"].items())
    if facts["only_cpu"]:
        yield _ONLY_A_CPU
    yield ""
    for part in facts["parts"]:
        yield from _part_lines(part)
    if timings := [timing for part in facts["parts"] for timing in part["timings"]]:
        yield f"\n{'ns a particle and step':34}{'mvjax':>8}{'textbook JAX':>14}{'ratio':>7}"
        for timing in timings:
            ours, theirs = timing["mvjax_ns"], timing["textbook_ns"]
            yield f"{timing['workload']:34}{ours:8.3g}{theirs:14.3g}{theirs / ours:7.1f}"
    yield "\nAll checks passed." if facts["passed"] else "\nA check FAILED. Please report this."


def _part_lines(part: dict[str, Any]) -> Iterator[str]:
    failed, count = [check for check in part["checks"] if not check["passed"]], len(part["checks"])
    verdict, tally = "ok" if part["passed"] else "FAILED", f"{count - len(failed)} of {count}"
    yield f"{part['name']:10}{verdict:8}{tally:>8} checks{part['seconds']:7.1f} s"
    for check in failed:
        yield "  {what}: {found:.6g}, but should be {known:.6g} +- {tolerance:.2g}".format(**check)
    if part["error"]:
        yield f"  It stopped: {part['error']}"
