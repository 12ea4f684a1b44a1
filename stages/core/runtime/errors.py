"""Failures that are told in one message, with no traceback."""


class InputError(Exception):
    """Bad input. The message says which file or key, what was found and what to do; no traceback is shown."""


class InternalError(Exception):
    """A fault of facetflow's own, such as a failed self-check. The message says what was found."""
