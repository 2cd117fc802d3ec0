"""The errors that reach users. Their text names the cause and the remedy."""

from collections.abc import Container


class InputError(ValueError):
    """An argument or an input cannot be used. The command exits with status 2."""


class RunError(RuntimeError):
    """A run failed after it began. The command exits with status 1."""


def legible(text: str) -> str:
    """With all that could steer a terminal spelt out, as Python would write it. Lines stay lines."""
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() or each == "\n" else repr(each)[1:-1] for each in text)


def describe(error: BaseException, own_files: Container[str] = ()) -> str:
    """An exception and the line that raised it, in one line: the last in `own_files`, if there is any."""
    import traceback

    places = traceback.extract_tb(error.__traceback__)
    place = next((each for each in reversed(places) if each.filename in own_files), places[-1])
    text = " ".join(str(error).split())
    return f"{type(error).__name__}: {text:.300} ({place.filename}, line {place.lineno})"
