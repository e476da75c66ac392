"""The form of --help."""

from typing import Any

from typer.core import TyperCommand, TyperGroup


def example(arguments: str) -> str:
    """The end of a command's help. A test runs or parses it."""
    return f"Example:\nstreamspec {arguments}"


class _PlainHelp:
    def get_help_option_names(self, context: Any) -> list[str]:
        return ["--help", "-h"]

    def format_help(self: Any, context: Any, formatter: Any) -> None:
        """Newer Typers show Python's types for arguments and flags, such as <list[str]>."""
        for each in self.get_params(context):
            if each.param_type_name == "argument" or each.is_flag:
                each.display_type_rich = lambda ctx: None
        super().format_help(context, formatter)  # type: ignore[misc]


class Command(_PlainHelp, TyperCommand):
    pass


class Group(_PlainHelp, TyperGroup):
    pass
