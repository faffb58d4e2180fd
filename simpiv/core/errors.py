"""What simpiv raises and warns of when the fault lies in its input."""


class InputError(ValueError):
    """Input that cannot be used. The message names the cause and the mend; commands exit with 2."""


class BackendError(InputError):
    """The back end that was asked for cannot run on this machine."""


class SimpivWarning(UserWarning):
    """The result stands, but rests on an assumption that the user should know of."""
