"""`--help`, with the options under their subjects."""

from typing import Any

from typer.core import TyperCommand


class CommandWithSubjects(TyperCommand):
    """typer groups options only when rich draws the page, which would take longer than all the rest."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if record := parameter.get_help_record(ctx):
                is_argument = parameter.param_type_name == "argument"
                subject = (
                    "Arguments" if is_argument else getattr(parameter, "rich_help_panel", None) or "Options"
                )
                sections.setdefault(subject, []).append(record)
        width = max(len(names) for records in sections.values() for names, _ in records)
        for subject, records in sections.items():
            with formatter.section(subject):
                formatter.write_dl([(names.ljust(width), text) for names, text in records])
