"""What simpiv raises and warns of when the fault lies in its input."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

ON_THE_CPU = "--backend cpu starts again without the GPU."
_RECORDS: dict[int, list[str]] = {}


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and how to mend it.

    A command that meets one prints the message and exits with 2.

    Examples
    --------
    >>> try:
    ...     simpiv.load_setup("vortex", {"laser.dt": "50 mm"})
    ... except simpiv.InputError as error:
    ...     print(error)
    laser.dt: 'mm' is not a unit for a time; try "50 us"
    """


class BackendError(InputError):
    """The back end that was asked for cannot run on this machine."""


class DeviceError(BackendError):
    """A GPU that had been working has failed."""

    def name_checkpoint(self, folder: object) -> None:
        """End the message with the ways to go on. `folder` holds the work so far, or is None."""
        kept = f"The work so far is in {folder}, and the same command resumes from it. "
        self.args = (f"{self.args[0].removesuffix(ON_THE_CPU)}{kept * bool(folder)}{ON_THE_CPU}",)


class SimpivWarning(UserWarning):
    """The result stands, but rests on an assumption that the user should know of.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=simpiv.SimpivWarning):
    ...     result = simpiv.simulate(simpiv.load_setup("vortex", {"run.pairs": 1}))
    """


def warn(message: str) -> None:
    """Issue a SimpivWarning at the line of the user's program that called simpiv."""
    for record in list(_RECORDS.values()):
        if message not in record:
            record.append(message)
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("simpiv."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SimpivWarning, stacklevel=level)


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Yield a list that collects each distinct warning of the block, whether or not it is shown."""
    record: list[str] = []
    _RECORDS[id(record)] = record
    try:
        yield record
    finally:
        del _RECORDS[id(record)]


@contextmanager
def prefix_errors(name: object) -> Iterator[None]:
    """Put `name`, such as a file or a key, in front of the message of an InputError."""
    try:
        yield
    except BackendError:
        raise  # the machine's fault, and not that of `name`
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
