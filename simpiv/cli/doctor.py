"""`simpiv doctor`: the state of the back ends, in a form to paste into a bug report."""

from collections.abc import Iterator
from typing import Any

import typer

from simpiv.cli.console import finish, say, table
from simpiv.cli.options import BackendName, Json


def doctor(backend: BackendName = "auto", json: Json = False) -> None:
    """Show which back ends work, check a GPU against the CPU, and time both."""
    from simpiv.study import doctor as examining

    if not json:
        say("Checking and timing the back ends.")
    summary = examining.doctor(backend)
    finish(summary, json, *_paragraphs(summary))
    if not summary["passed"]:
        raise typer.Exit(1)


def _paragraphs(summary: dict[str, Any]) -> Iterator[str]:
    versions = ", ".join(f"{name} {version}" for name, version in summary["versions"].items())
    yield f"{versions}\n{summary['platform']}"
    for name, state in summary["backends"].items():
        rate, side = state.get("pairs_per_second"), summary["image_side_px"]
        if "reason" in state:
            yield f"{state['reason']}."
        elif rate is None:
            yield f"{name}: {state['device']}"
        else:
            study = f"a turbulent wake at {side} × {side} px, from particles to statistics"
            yield f"{name}: {state['device']}\n  {rate:,.1f} pairs/s: {study}"
    if summary["checks"]:
        checks = summary["checks"].items()
        rows = [(name, "ok" if c["passed"] else "FAILED", c["detail"]) for name, c in checks]
        yield "The GPU against the CPU:\n" + table(rows)
        yield (
            "The GPU agrees with the CPU."
            if summary["passed"]
            else "The GPU does not agree with the CPU. Use --backend cpu, and report this output."
        )
