"""Failures that the user can mend."""


class InputError(Exception):
    """Bad input. The message says which file or key, what was found and what to do; no traceback is shown."""
