"""What every command does alike, whatever it declares: its help page, its completion, and repeated options."""

from collections import Counter
from typing import Any

from typer.core import TyperCommand, TyperGroup

from ittod.cli.help import UNTAUGHT_SPELLINGS, is_option, usage_pieces, write_help
from ittod.cli.terminal import warn


class Command(TyperCommand):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        write_help(self, ctx, formatter)

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return usage_pieces(self)

    def shell_complete(self, ctx: Any, incomplete: str) -> list[Any]:
        return [item for item in super().shell_complete(ctx, incomplete) if item.value not in UNTAUGHT_SPELLINGS]

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        left_over = super().parse_args(ctx, args.copy())  # The parser empties the list that it is given.
        if not ctx.resilient_parsing:  # That is set during completion.
            _, _, given = self.make_parser(ctx).parse_args(args.copy())
            _warn_of_repeats(given)
        return left_over


class Group(TyperGroup):
    def format_help(self, ctx: Any, formatter: Any) -> None:
        write_help(self, ctx, formatter)

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return ["COMMAND", "[OPTIONS]"]


def _warn_of_repeats(given: list[Any]) -> None:
    """The last value wins, as scripts expect. The values are not shown, since one may hold a password."""
    for option, times in Counter(filter(is_option, given)).items():
        is_plain_flag = option.is_flag and not option.secondary_opts
        if times > 1 and not option.multiple and not is_plain_flag:
            name = " or ".join([option.opts[0], *option.secondary_opts])
            warn(f"{name} was given {times} times, and only the last is used")
