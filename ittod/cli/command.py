"""A command that warns when an option is given twice, since Typer would drop the first value in silence."""

from collections import Counter
from typing import Any

from typer.core import TyperCommand, TyperOption

from ittod.cli.terminal import warn


class Command(TyperCommand):
    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        left_over = super().parse_args(ctx, args.copy())  # The parser empties the list that it is given.
        if not ctx.resilient_parsing:  # That is set during completion.
            _, _, given = self.make_parser(ctx).parse_args(args.copy())
            _warn_of_repeats(given)
        return left_over


def _warn_of_repeats(given: list[Any]) -> None:
    """The last value wins, as scripts expect. The values are not shown, since one may hold a password."""
    options = [parameter for parameter in given if isinstance(parameter, TyperOption)]
    for option, times in Counter(options).items():
        is_plain_flag = option.is_flag and not option.secondary_opts
        if times > 1 and not option.multiple and not is_plain_flag:
            name = " or ".join([option.opts[0], *option.secondary_opts])
            warn(f"{name} was given {times} times, and only the last is used")
