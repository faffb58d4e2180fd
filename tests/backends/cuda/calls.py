"""Count the Python calls that simpiv makes, in all threads. The emulator's own are left out."""

import sys
import threading
import weakref
from collections import Counter
from contextlib import contextmanager

from tests.backends.cuda import emulator


class _Inside(threading.local):
    depth = 0


@contextmanager
def counted_calls():
    """Yield a Counter of calls by function, built-in ones included. A call of CuPy counts once."""
    calls, inside = Counter(), _Inside()

    def note(frame, event, callee):
        code = frame.f_code
        if event == "call":
            is_freeing = code is weakref.finalize.__call__.__code__  # an emulated array
            if not (inside.depth or is_freeing):
                calls[code.co_filename, code.co_name] += 1
            inside.depth += bool(
                inside.depth or is_freeing or code.co_filename == emulator.__file__
            )
        elif event == "return":
            inside.depth -= bool(inside.depth)
        elif event == "c_call" and not inside.depth:
            calls[code.co_filename, callee.__name__] += 1

    threading.setprofile(note)
    sys.setprofile(note)
    try:
        yield calls
    finally:
        sys.setprofile(None)
        threading.setprofile(None)
