"""The habits that all of Stringer's commands share. It loads quickly, since each of them starts with it."""

from __future__ import annotations

import copy
import errno
import io
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click

from stringer_engine.errors import InputWarning
from stringer_engine.inputs.text import StandardInput
from stringer_engine.outputs.tables import chain_table, csv_text, plan_table

__all__ = [
    "Command",
    "Group",
    "InputFile",
    "chain_table",
    "plan_table",
    "print_csv",
    "printed_warnings",
    "table_options",
]

_CANNOT_WRITE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class Command(click.Command):
    """Takes -h and --version, loses no repeated option, and reports a full disk or memory in one line."""

    def __init__(self, *arguments: Any, **settings: Any) -> None:
        super().__init__(*arguments, **settings)
        self.context_settings = {"help_option_names": ["-h", "--help"], **self.context_settings}
        click.version_option(package_name="stringer")(self)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        single = [p for p in self.params if isinstance(p, click.Option) and not (p.multiple or p.is_flag)]
        collecting = copy.copy(self)
        collecting.params = [_as_multiple(p) if p in single else p for p in self.params]
        given = collecting.make_parser(ctx).parse_args(list(args))[0]
        for option in () if ctx.resilient_parsing else single:
            values = given.get(option.name or "")
            if isinstance(values, list) and len(distinct := list(dict.fromkeys(values))) > 1:
                both = f"{distinct[0]!r} and {distinct[1]!r}"
                raise click.UsageError(
                    f"{max(option.opts, key=len)} takes one value, but was given {both}.", ctx
                )
        return super().parse_args(ctx, args)

    def main(self, *arguments: Any, **settings: Any) -> Any:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # The locale may lack a name's letters.
        try:
            try:
                return super().main(*arguments, **settings)
            finally:
                if sys.stdout:
                    sys.stdout.flush()
        except MemoryError:
            cause = "there is not enough memory for this input"
        except OSError as error:
            if error.errno not in _CANNOT_WRITE:
                raise
            cause = f"cannot write {error.filename or 'the output'}: {error.strerror}"
            # Python would try once more to write what is buffered, and report that too.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(f"Error: {cause}")


class Group(Command, click.Group):
    command_class = Command


def _as_multiple(option: click.Parameter) -> click.Parameter:
    option = copy.copy(option)
    option.multiple = True
    return option


class InputFile(click.ParamType):  # type: ignore[type-arg,unused-ignore]
    """A path, or `-` for standard input."""

    name = "file"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if value != "-":
            return value
        if ctx and ctx.meta.setdefault(__name__, param) is not param:
            self.fail("standard input can stand for only one file.", param, ctx)
        return StandardInput()


def table_options(command: Any) -> Any:
    """`sheets` and `skip_columns`, for a command that reads a table of chains."""
    sheets = click.option(
        "--sheet", "sheets", metavar="NAME", multiple=True, help="A sheet of chains to read. May be repeated."
    )
    skip = click.option(
        "--skip-column",
        "skip_columns",
        metavar="TITLE",
        multiple=True,
        help="A column of the chains that holds notes. May be repeated.",
    )
    return sheets(skip(command))


@contextmanager
def printed_warnings() -> Iterator[None]:
    """Each warning as one line on standard error. PYTHONWARNINGS does not hide those about input."""
    with warnings.catch_warnings():
        warnings.simplefilter("default", InputWarning)
        warnings.showwarning = lambda message, *_, **__: click.echo(f"Warning: {message}", err=True)
        yield


def print_csv(rows: list[list[object]]) -> None:
    """In UTF-8, whatever the locale. Excel takes it for that only by the mark, which ASCII does not need."""
    text = csv_text(rows)
    click.echo(text.encode("utf-8" if text.isascii() else "utf-8-sig"), nl=False)
