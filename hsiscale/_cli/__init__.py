"""The command line. Each command is the function NAME of the module NAME, which imports its heavy parts late."""

import atexit
import gc
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated

import typer

from hsiscale._cli.console import tell
from hsiscale._errors import HsiscaleError
from hsiscale._version import VERSION

COMMANDS = ("restore", "report", "info", "convert", "run", "sense", "reconstruct", "simulate", "compare", "demo")
_YOUNG_OBJECTS = 10_000  # between collections; at the default of 700 they take a fifth of the start-up
_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code. Whatever the user can mend is told in one line."""
    arguments = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    gc.set_threshold(_YOUNG_OBJECTS)
    atexit.register(gc.freeze)  # or Python spends most of a second freeing the libraries' objects one by one
    command = typer.main.get_command(_application())
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: tell("warning", str(message))
        try:
            code = command.main(arguments, prog_name="hsiscale", standalone_mode=False)
        except typer.TyperException as error:
            topic = f"hsiscale {arguments[0]}" if arguments[0] in COMMANDS else "hsiscale"
            tell("error", f"{error.format_message().rstrip('.')}; see '{topic} --help'")
            return error.exit_code
        except (HsiscaleError, OSError, MemoryError) as error:
            tell("error", _explain(error))
            return 1
    if code == _INTERRUPTED:
        tell("interrupted", "run the same command again to finish the work")
    return code or 0


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "out of memory; close other programs, or work on a part of the scene with --window"
    if isinstance(error, OSError) and error.strerror:
        place = f"{error.filename}: " if error.filename else ""
        return f"{place}{error.strerror}; check the path, its permissions and the free space"
    return str(error)


def _application() -> typer.Typer:
    application = typer.Typer(
        add_completion=False, rich_markup_mode=None, context_settings={"help_option_names": ["-h", "--help"]}
    )
    application.callback()(_hsiscale)
    for name in COMMANDS:
        function = getattr(import_module(f"{__name__}.{name}"), name)
        application.command(name, short_help=(function.__doc__ or "").split(". ")[0].rstrip("."))(function)
    return application


def _print_version(asked: bool) -> None:
    if asked:
        print(f"hsiscale {VERSION}")
        raise typer.Exit


def _hsiscale(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version and exit.")
    ] = False,
) -> None:
    """Restore hyperspectral scenes too large for memory. New here? Try 'hsiscale demo'."""
