"""The `simpiv` command. A command's module imports what is heavy only when it runs."""

import gc
import os
import re
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from simpiv.cli import (
    anova,
    budget,
    calibrate,
    causes,
    check,
    correlate,
    doctor,
    doe,
    generate,
    init,
    match,
    multi_dt,
    optimize,
    run,
    score,
    stats,
)
from simpiv.cli.console import messages_to_stderr, say
from simpiv.core.errors import InputError
from simpiv.core.interrupts import stoppable
from simpiv.core.version import __version__

# In the order of --help.
_ON_SETUPS = run.run, init.init, check.check, generate.generate, score.score, budget.budget
_ON_RECORDINGS = correlate.correlate, calibrate.calibrate, match.match, stats.stats
_ON_SETTINGS = doe.doe, anova.anova, multi_dt.multi_dt, optimize.optimize, optimize.sweep

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["--help", "-h"], "max_content_width": 100},
)
for command in (*_ON_SETUPS, causes.causes, *_ON_RECORDINGS, *_ON_SETTINGS, doctor.doctor):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"simpiv {__version__}")
        raise typer.Exit


@app.callback()
def _simpiv(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Simulate a PIV set-up and measure its error against the truth. Start with `simpiv run`."""


def program() -> int:
    """`main` as a process of its own."""
    # Imports and figures make millions of lasting objects; sweeping them takes a sixth of a run.
    gc.set_threshold(600_000)
    try:
        return main()
    finally:
        gc.freeze()


def _with_home(word: str) -> str:
    """Expand ~ at the start of a word or after its =. No shell does in quotes, nor cmd.exe ever."""
    found = re.fullmatch(r"([^=~]*=)?(~(?:[/\\].*)?)", word)
    return (found[1] or "") + os.path.expanduser(found[2]) if found else word


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and give its exit code: 2 for bad input, and 130 if it was interrupted."""
    try:
        with stoppable(sigterm=True), messages_to_stderr():
            # Commands expand patterns themselves, as each may stand for one camera.
            words = sys.argv[1:] if arguments is None else arguments
            app(list(map(_with_home, words)), prog_name="simpiv", windows_expand_args=False)
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt:
        return 130
    except InputError as error:
        fault = str(error)
    except MemoryError:
        fault = "Out of memory. Use smaller images, fewer vectors or a larger machine."
    except OSError as error:
        fault = f"{error.filename}: {error.strerror}." if error.filename else str(error)
    else:
        return 0
    say(f"error: {fault}", "red")
    return 2
