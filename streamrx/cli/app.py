"""The commands, gathered into one program."""

import errno
import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from streamrx.cli.numbers import read_numbers_plainly
from streamrx.errors import InputError, RunError, describe
from streamrx.files.writing import results_alone, writing

COMMANDS = (
    "demo",
    "generate",
    "decode",
    "extcap",
    "simulate",
    "results",
    "design",
    "reproduce",
    "profile",
    "node",
    "keys",
)
"""Each is the function of that name, in the module of that name."""


def build_app(commands: Iterable[str] = COMMANDS) -> typer.Typer:
    app = typer.Typer(
        callback=_root,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    for name in commands:
        command = getattr(import_module(f"streamrx.cli.{name}"), name)
        read_numbers_plainly(command)
        app.command(name, cls=_CommandWithSubjects)(_ordinary_ends()(command))
    return app


def run_command(arguments: list[str]) -> int:
    """Returns the exit status, or raises what the user is to be told."""
    named = [name for name in arguments[:1] if name in COMMANDS]
    try:
        app = build_app(named or COMMANDS)
        return app(arguments or ["--help"], prog_name="streamrx", standalone_mode=False) or 0
    except typer.Abort:
        raise KeyboardInterrupt from None
    except Exception as error:
        if not hasattr(error, "format_message"):  # typer does not export the class of its usage errors
            raise
        raise InputError(error.format_message()) from None


class _CommandWithSubjects(TyperCommand):
    """Its help has the options under their subjects.

    typer does that only when rich draws the page, which would take longer than all the rest.
    """

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                is_argument = parameter.param_type_name == "argument"
                subject = (
                    "Arguments" if is_argument else getattr(parameter, "rich_help_panel", None) or "Options"
                )
                sections.setdefault(subject, []).append(record)
        width = max(len(names) for records in sections.values() for names, _ in records)
        for subject, records in sections.items():
            with formatter.section(subject):
                formatter.write_dl([(names.ljust(width), text) for names, text in records])


def _print_version(asked: bool) -> None:
    if asked:
        from streamrx.host.release import release

        print(f"streamrx {release()}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """A pipelined turbo receiver for IEEE 802.11n and ac, as actors that pass messages."""


@contextmanager
def _ordinary_ends() -> Iterator[None]:
    """A closed pipe is an ordinary end, as after `| head`. A file that ends too soon is not."""
    try:
        with results_alone():
            yield
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # for what Python still has to flush
    except OSError as error:
        if error.filename or error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        with writing("standard output"):  # All files are written under their own names.
            raise
    except EOFError as error:  # typer would take it for Ctrl-D, and exit without a word
        raise RunError(describe(error)) from error
