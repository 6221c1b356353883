"""Reports in a terminal."""

import io
import re

from rich import box
from rich.console import Console, Group, RenderableType
from rich.table import Table
from rich.text import Text

from tailbound.display.layout import Report, Section, cell
from tailbound.display.report import report_of

CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
WIDTH = 100


def plain(text: str, style: str = "") -> Text:
    """Text that can carry neither markup nor a terminal's escape codes."""
    return Text(CONTROLS.sub(" ", text), style)


def table_of(section: Section) -> Table:
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for index, name in enumerate(section.header):
        numeric = section.numeric(index)
        table.add_column(plain(name), justify="right" if numeric else "left", overflow="fold")
    for row in section.rows:
        table.add_row(*(plain(cell(value)) for value in row))
    return table


def renderable(report: Report) -> Group:
    headline = plain(report.title, "bold green" if report.good else "bold yellow")
    if report.message:
        headline = Text.assemble(headline, " – ", plain(report.message))
    parts: list[RenderableType] = [headline]
    if report.facts:
        facts = Table.grid(padding=(0, 2))
        for name, value in report.facts.items():
            facts.add_row(plain(name, "bold"), plain(value))
        parts += ["", facts]
    for section in report.sections:
        if section.rows:
            parts += ["", plain(section.title, "bold cyan"), table_of(section)]
            parts += [plain(section.note, "dim")] if section.note else []
    if report.warnings:
        parts += ["", *(plain(f"Warning: {warning}", "yellow") for warning in report.warnings)]
    return Group(*parts)


def as_text(answer: object) -> str:
    output = io.StringIO()
    console = Console(file=output, width=WIDTH, color_system=None, force_jupyter=False)
    console.print(renderable(report_of(answer)))
    return "\n".join(line.rstrip() for line in output.getvalue().splitlines())
