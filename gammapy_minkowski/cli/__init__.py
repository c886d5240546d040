"""The command ``gammapy-minkowski``.

Each subcommand imports what it needs when it runs, so ``--help`` is quick.
"""

from typing import Any

import click

from ..utils.version import VERSION
from .demo import demo_command
from .dos import dos_command, merge_dos_command
from .map import map_command
from .search import search_command
from .transients import transients_command


class _Commands(click.Group):
    """Reports bad input as one message on stderr, without a traceback."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:  # as with `| head`; Click ends quietly
            raise
        except (ImportError, OSError, TypeError, ValueError) as error:
            raise click.ClickException(str(error)) from error
        except MemoryError as error:
            raise click.ClickException(f"not enough memory. {error}") from error


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(VERSION, prog_name="gammapy-minkowski")
def main() -> None:
    """Search gamma-ray counts maps for structure, with Minkowski functionals.

    Start with 'search FILE', or with 'demo -o DIR' if you have no data at hand.
    """


main.add_command(demo_command)
main.add_command(dos_command)
main.add_command(merge_dos_command)
main.add_command(map_command)
main.add_command(search_command)
main.add_command(transients_command)
