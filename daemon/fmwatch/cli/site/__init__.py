"""fmwatch site. Each subcommand is a module that holds a click command of its own name."""

from importlib import import_module

import click

COMMANDS = ("blanketing", "coverage", "nearby", "pattern")


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return getattr(import_module(f"{__name__}.{cmd_name}"), cmd_name) if cmd_name in COMMANDS else None


@click.group(cls=_LazyGroup, no_args_is_help=False)
def site() -> None:
    """Check the antenna and its site against 73.316 and 73.318."""
