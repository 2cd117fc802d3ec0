"""The errors that reach users. Their text names the cause and the remedy."""


class InputError(ValueError):
    """An argument or an input cannot be used. The command exits with status 2."""


class RunError(RuntimeError):
    """A run failed after it began. The command exits with status 1."""
