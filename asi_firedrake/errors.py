"""The exceptions that the package raises on purpose."""


class InputError(ValueError):
    """An argument, setting or file is wrong. The message is one line that names the cause."""


class SolverError(RuntimeError):
    """A factorisation or an eigensolve failed."""


class TooLargeError(InputError):
    """A job would not fit in memory."""
