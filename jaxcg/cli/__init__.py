"""The ``jaxcg`` command. Each subcommand is the function ``command`` in the module of its name.

JAX takes a second or more to load. So no module here imports it at its top, and a command reads and
checks its input before it imports anything that computes.
"""

import contextlib
import difflib
import importlib
import logging
import os
import sys
from collections.abc import Iterator

import click

from jaxcg import __version__
from jaxcg.cli.loading import place_in_user_file

# In the order of the help page.
COMMANDS = ["demo", "methods", "solve", "bench", "profile", "robot", "fit", "heat"]

# What the library raises for bad input. Anything else is a fault of ours and keeps its traceback.
INPUT_ERRORS = (ValueError, TypeError, OSError, ImportError, MemoryError)

INTERRUPTED = 130  # the exit code that shells give to Ctrl-C


class _Commands(click.Group):
    """Imports a command when it is asked for, and turns bad input into a one-line error."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name in COMMANDS:
            return importlib.import_module(f"jaxcg.cli.{cmd_name}").command
        if ctx.resilient_parsing:
            return None
        nearest = difflib.get_close_matches(cmd_name, COMMANDS, n=1)
        ctx.fail(f"No such command {cmd_name!r}." + "".join(f" Did you mean {n}?" for n in nearest))

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except (click.ClickException, click.Abort, click.exceptions.Exit, BrokenPipeError):
            raise
        except KeyboardInterrupt as interrupt:
            click.echo(f"Stopped. {interrupt}".strip(), err=True)
            if sys.stderr is sys.__stderr__:  # a process of its own, not a notebook or a test
                os._exit(INTERRUPTED)  # an ordinary exit would wait for the compiled loop to end
            ctx.exit(INTERRUPTED)
        except Exception as error:
            # Advice on a mistake in a user's file is raised from the error that passed through it.
            place = place_in_user_file(error) or place_in_user_file(error.__cause__ or error)
            if ctx.params["traceback"] or not (place or isinstance(error, INPUT_ERRORS)):
                raise
            message = " ".join(str(error).split("\n\n")[0].split()) or type(error).__name__
            if place:
                message = f"{place}: {type(error).__name__}: {message}"
            raise click.ClickException(message) from error


class _CompileNotice(logging.Handler):
    """Says once that the library is compiling, which is all that a quick command waits for."""

    def __init__(self) -> None:
        super().__init__()
        self.stream, self.said = sys.stderr, False

    def emit(self, record: logging.LogRecord) -> None:
        if not self.said and record.getMessage().startswith("Compiling"):
            self.said = True
            click.echo("Compiling...", self.stream)


@contextlib.contextmanager
def _announcing_compilation() -> Iterator[None]:
    log, notice = logging.getLogger("jaxcg"), _CompileNotice()
    level = log.level
    log.setLevel(min(log.getEffectiveLevel(), logging.INFO))
    log.addHandler(notice)
    try:
        yield
    finally:
        log.removeHandler(notice)
        log.setLevel(level)


def _use_float64() -> None:
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"  # which JAX reads when it loads


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.option("--traceback", is_flag=True, help="Show the Python traceback of an error.")
@click.version_option(__version__, prog_name="jaxcg")
def main(traceback: bool) -> None:
    """Fit curves and minimise functions, from one start or thousands, with JAX.

    It also compares methods on benchmark suites, and runs the conjugate gradient methods and the
    applications of three papers. Every command computes in float64.

    \b
      jaxcg demo
      jaxcg fit lab.csv --x time --y signal --model exponential
      jaxcg solve model.py:loss --x0 1,2,3
    """
    _use_float64()
    click.get_current_context().with_resource(_announcing_compilation())


__all__ = ["main"]
