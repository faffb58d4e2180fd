"""What commands say. Results go to standard output, and all else to standard error."""

import logging
import sys
import textwrap
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

from simpiv.cli.legible import as_printed, spell_out_on_streams
from simpiv.core.errors import SimpivWarning
from simpiv.report.format import Paragraph, aligned

_LOG_PAUSE = 30  # s between lines of progress, where there is no terminal

# The warnings of the running command, for its summary and report.
WARNED: list[str] = []


def say(text: str, style: str = "") -> None:
    """Write a line to standard error."""
    if style and sys.stderr.isatty():
        from rich.console import Console

        Console(stderr=True, markup=False, emoji=False).out(text, style=style, highlight=False)
    else:
        print(text, file=sys.stderr, flush=True)


class _LogToStderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


@contextmanager
def messages_to_stderr() -> Iterator[None]:
    """Show the package's log and warnings as plain lines, each warning once."""
    spell_out_on_streams()
    WARNED.clear()
    logger, handler, usual = logging.getLogger("simpiv"), _LogToStderr(), warnings.showwarning

    def show(message: Any, category: type[Warning], *place: Any, **more: Any) -> None:
        if not issubclass(category, SimpivWarning):
            usual(message, category, *place, **more)
        elif str(message) not in WARNED:
            WARNED.append(str(message))
            say(f"warning: {message}", "yellow")

    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    # Matplotlib logs notes on its caches, as in a read-only home, and copes by itself.
    drawing, silence = logging.getLogger("matplotlib"), logging.NullHandler()
    drawing.addHandler(silence)
    try:
        with warnings.catch_warnings(action="always", category=SimpivWarning):
            warnings.showwarning = show
            yield
    finally:
        logger.removeHandler(handler)
        drawing.removeHandler(silence)


@contextmanager
def progress(what: str = "pairs") -> Iterator[Callable[[int, int], None]]:
    """Yield `tell(done, total)`: a bar on a terminal, and else a line now and then."""
    if not sys.stderr.isatty():
        yield _logged_progress(what)
        return
    from rich import progress as bars
    from rich.console import Console

    columns = bars.BarColumn(), bars.MofNCompleteColumn(), what, bars.TimeRemainingColumn(), "left"
    console = Console(stderr=True)
    with bars.Progress(
        *columns, console=console, transient=True, speed_estimate_period=120, auto_refresh=False
    ) as bar:
        task = bar.add_task(what, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total, refresh=True)


def _logged_progress(what: str) -> Callable[[int, int], None]:
    start, shown, done_at_start = 0.0, 0.0, 0

    def tell(done: int, total: int) -> None:
        nonlocal start, shown, done_at_start
        now = time.monotonic()
        if not done_at_start:  # the clock starts with the first work done, after the compilation
            start, shown, done_at_start = now, now, done
        elif now - shown >= _LOG_PAUSE and done_at_start < done < total:
            shown, left = now, (total - done) * (now - start) / (done - done_at_start)
            say(f"{done:,} of {total:,} {what}; {timedelta(seconds=round(left))} left")

    return tell


def _table(rows: Iterable[Sequence[object]]) -> str:
    return aligned([as_printed(str(cell)) for cell in row] for row in rows)


def finish(summary: Mapping[str, Any], json: bool, *text: Paragraph) -> None:
    """Print a command's result: its summary with --json, and else its paragraphs and tables."""
    if json:
        from simpiv.io.results import to_json

        print(to_json(summary), end="")
    else:
        # Tables, and paths that the reader may click or copy, keep their lines.
        fill = textwrap.TextWrapper(96, break_long_words=False, break_on_hyphens=False).fill
        parts = (part if isinstance(part, str) else _table(part) for part in text)
        print("\n\n".join(part if "\n" in part else fill(part) for part in parts if part))
