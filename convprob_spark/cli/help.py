"""A command's ``--help``: what it does, its examples, and its flags under headings."""

import re
import textwrap
from typing import Any

from typer.core import TyperCommand

from convprob_spark.options.table import Group


def split_examples(docstring: str) -> tuple[str, list[str]]:
    """Return a command's description, and the commands under its "Examples:". One may run over several lines."""
    description, *rest = re.split(r"\n\s*Examples?:", docstring, maxsplit=1)
    return description, [" ".join(text.split()) for text in re.split(r"\n\s*(?=convprob )", "".join(rest))[1:]]


class GroupedHelp(TyperCommand):
    """The main options come first: those in the first example, those that are required, and those with no group."""

    def format_help_text(self, ctx: Any, formatter: Any) -> None:
        description, examples = split_examples(self.help or "")
        formatter.write_paragraph()
        with formatter.indentation():
            formatter.write_text(description)
        if examples:
            with formatter.section("Examples"):
                formatter.write("".join(_wrapped(example, formatter.width) for example in examples))

    def format_options(self, ctx: Any, formatter: Any) -> None:
        first_example = "".join(split_examples(self.help or "")[1][:1]).split()
        shown = {word: position for position, word in enumerate(first_example)}
        rows: dict[str, list[Any]] = {group.value: [] for group in Group}
        for param in sorted(self.params, key=lambda param: shown.get(param.opts[0], len(first_example))):
            heading = None if param.required or param.opts[0] in shown else getattr(param, "rich_help_panel", None)
            rows[heading or Group.MAIN.value].append(param.get_help_record(ctx))
        for heading, records in rows.items():
            if records:
                with formatter.section(heading):
                    formatter.write_dl(records)


def _wrapped(example: str, width: int) -> str:
    """Break a command only before a flag, with backslashes, so that it can be pasted into a shell."""
    joined = re.sub(r" (?!--)", "\0", example)
    lines = textwrap.wrap(joined, width - 8, break_long_words=False, break_on_hyphens=False)
    return "  " + " \\\n      ".join(lines).replace("\0", " ") + "\n"
