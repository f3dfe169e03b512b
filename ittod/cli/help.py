"""Writes the help pages.

Typer's own pages show Python's types and ranges, and change from one of its releases to the next. These are made only
from what a command declares: its docstring, and each parameter's `metavar`, `help` and `rich_help_panel`. The context,
the formatter and the parameters are typed as Any, because newer releases of Typer keep those classes private.
"""

import inspect
import textwrap
from collections import defaultdict
from typing import Any, get_args

from ittod.cli.layout import indented
from ittod.cli.terms import terms_in

# Release 0.1 had these, so they work. They are not taught, since -s is --symbol on files and --stream on a socket.
UNTAUGHT_SPELLINGS = ("-s", "--streams")

_EXAMPLES = "Examples:"

Row = tuple[str, str]


def write_help(command: Any, context: Any, formatter: Any) -> None:
    description, examples = split_docstring(command.help)
    sections = _command_sections(command) | _parameter_sections(command)
    page_text = " ".join([description, *(text for rows in sections.values() for _, text in rows)])

    command.format_usage(context, formatter)
    lines = []
    for paragraph in description.split("\n\n"):
        lines += ["", *_wrapped(paragraph, "  ", formatter.width)]
    if examples:
        lines += ["", "Examples:", *indented(examples)]  # They are not wrapped, so that they can be pasted.
    for heading, rows in (sections | {"Terms": terms_in(page_text)}).items():
        if rows:
            lines += ["", f"{heading}:", *_two_columns(rows, formatter.width)]
    formatter.write("".join(f"{line}\n" for line in lines))


def split_docstring(docstring: str | None) -> tuple[str, list[str]]:
    """A command's description, and the command lines that follow "Examples:"."""
    description, _, examples = inspect.cleandoc(docstring or "").partition(_EXAMPLES)
    return description.strip(), [line.strip() for line in examples.strip().splitlines()]


def usage_pieces(command: Any) -> list[str]:
    arguments = [each for each in command.params if not is_option(each) and not each.hidden]
    return [*map(_argument_name, arguments), "[OPTIONS]"]


def is_option(parameter: Any) -> bool:
    return bool(parameter.param_type_name == "option")


def _wrapped(text: str, margin: str, width: int) -> list[str]:
    """`margin` begins the first line, and the others are indented as far. Options and paths are kept whole."""
    return textwrap.wrap(
        text,
        width,
        initial_indent=margin,
        subsequent_indent=" " * len(margin),
        break_on_hyphens=False,
        break_long_words=False,
    )


def _two_columns(rows: list[Row], width: int) -> list[str]:
    name_width = max(len(name) for name, _ in rows)
    return [line for name, text in rows for line in _wrapped(text, f"  {name:<{name_width}}  ", width)]


def _command_sections(group: Any) -> dict[str, list[Row]]:
    sections = defaultdict(list)
    for name, command in getattr(group, "commands", {}).items():
        first_line = inspect.cleandoc(command.help or "").partition("\n")[0]
        sections[_heading(command, "Commands")].append((name, first_line))
    return sections


def _parameter_sections(command: Any) -> dict[str, list[Row]]:
    sections: dict[str, list[Row]] = defaultdict(list, {"Arguments": [], "Options": []})
    for parameter in command.params:
        if parameter.hidden:
            continue
        if is_option(parameter):
            sections[_heading(parameter, "Options")].append((_option_name(parameter), _option_text(parameter)))
        else:
            sections["Arguments"].append((parameter.metavar, _argument_text(command, parameter)))
    sections["Options"].append(("--help", "Show this page."))
    return sections


def _heading(item: Any, otherwise: str) -> str:
    return item.rich_help_panel if isinstance(item.rich_help_panel, str) else otherwise


def _argument_name(argument: Any) -> str:
    name = f"{argument.metavar}..." if argument.nargs == -1 else str(argument.metavar)
    return name if argument.required else f"[{name}]"


def _argument_text(command: Any, argument: Any) -> str:
    """It is read from the declaration, because an older Typer with Click 8.5 loses `argument.help`."""
    annotation = inspect.signature(command.callback).parameters[argument.name].annotation
    _, declaration = get_args(annotation)
    return str(declaration.help)


def _option_name(option: Any) -> str:
    # Of a pair such as --mold and --no-mold, only the one that changes something is shown.
    spellings = option.secondary_opts if option.secondary_opts and option.default else option.opts
    taught = sorted((each for each in spellings if each not in UNTAUGHT_SPELLINGS), key=len)
    return ", ".join(taught) if option.is_flag else f"{', '.join(taught)} {option.metavar or 'VALUE'}"


def _option_text(option: Any) -> str:
    sentences = [option.help]
    if option.envvar:
        sentences.append(f"Or set {option.envvar}.")
    if option.required:
        sentences.append("Required.")
    elif isinstance(option.show_default, str):
        sentences.append(f"Default: {option.show_default}.")
    elif option.default is not None and not option.is_flag:
        sentences.append(f"Default: {option.default}.")
    return " ".join(sentences)
