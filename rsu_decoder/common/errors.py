"""Each message is one line that names the cause and the fix."""


class NceeError(Exception):
    """Base of every error that ncee raises on purpose."""


class InputError(NceeError, ValueError):
    """The caller's mistake: an argument, a setting or a file."""


class RadioError(NceeError):
    """A port or a radio is missing, busy, silent or unsuitable."""


class StoreError(NceeError):
    """The database cannot be opened, read or written."""
