"""CUDA's errors in the middle of a run, in words that say what to do."""

from simpiv.core.errors import ON_THE_CPU, DeviceError

REPORT = "report it, with what `simpiv doctor` prints"
NO_MEMORY, BUSY = 2, 46  # the runtime and the driver give their errors the same numbers
_CAUSES = {
    BUSY: "Another program holds the card.",
    214: "The card's memory is faulty.",
    702: "The display's watchdog ended a kernel; use a card that drives no display.",
    999: "The driver was probably reset, as by sleep or an update; if not, " + REPORT + ".",
}


def translated(fault: Exception, card: int) -> Exception:
    """What to raise for an error of CUDA's runtime or driver."""
    status = getattr(fault, "status", None)
    if status == NO_MEMORY:
        return MemoryError(f"cuda:{card}: {fault}")
    cause = _CAUSES.get(status or 0, f"This may be a fault of simpiv's; {REPORT}.")
    return DeviceError(f"backend: cuda:{card} failed ({fault!s:.200}). {cause} {ON_THE_CPU}")
