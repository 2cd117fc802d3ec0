"""The command line. Commands import what they need when they run, so that `--help` is quick."""

import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, NoReturn

import typer

from streamrx.errors import InputError, RunError
from streamrx.machine import SINGLE_THREADED

BAD_INPUT, FAILED, INTERRUPTED = 2, 1, 130
COMMANDS = ("demo", "generate", "decode", "simulate", "reproduce", "profile", "node", "keys")


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"streamrx {version('streamrx')}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """A pipelined turbo receiver for IEEE 802.11n MIMO-OFDM, as actors that pass messages."""


def build_app() -> typer.Typer:
    """Each command is the function of its name in the module of its name."""
    from importlib import import_module

    app = typer.Typer(
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    for name in COMMANDS:
        app.command(name)(_until_the_reader_leaves()(getattr(import_module(f"{__name__}.{name}"), name)))
    return app


@contextmanager
def _until_the_reader_leaves() -> Iterator[None]:
    """A closed pipe is an ordinary end, as after `| head`."""
    try:
        yield
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # for what Python still has to flush


def main() -> NoReturn:
    os.environ.update(SINGLE_THREADED | os.environ)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    try:
        status = build_app()(prog_name="streamrx", standalone_mode=False)
    except (KeyboardInterrupt, typer.Abort):
        status = INTERRUPTED
    except InputError as error:
        status = _report(str(error), BAD_INPUT)
    except (RunError, OSError, MemoryError) as error:
        status = _report(str(error) or "out of memory", FAILED)
    except Exception as error:
        if not hasattr(error, "format_message"):  # typer does not export the class of its usage errors
            raise
        status = _report(error.format_message(), BAD_INPUT, is_help=len(sys.argv) == 1)
    sys.exit(status or 0)


def _report(message: str, status: int, *, is_help: bool = False) -> int:
    legible = "".join(each if each.isprintable() or each == "\n" else repr(each)[1:-1] for each in message)
    print(legible if is_help else f"streamrx: {legible}", file=sys.stderr)
    return status
