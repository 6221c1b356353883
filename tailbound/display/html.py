"""Reports as HTML: a fragment for notebooks, and a page that needs nothing else."""

from html import escape

from tailbound.display.layout import Report, Section, cell
from tailbound.display.report import report_of

STYLE = """
.tailbound { font: 14px/1.5 system-ui, sans-serif; overflow-x: auto }
.tailbound h4 { margin: 1.2em 0 .2em; font-size: 1.05em }
.tailbound table { border-collapse: collapse; margin: 0; font-variant-numeric: tabular-nums }
.tailbound th, .tailbound td { padding: .15em 1.2em .15em 0; text-align: left }
.tailbound thead th { border-bottom: 1px solid #8888 }
.tailbound .number { text-align: right; white-space: nowrap }
.tailbound .good { color: #1a7f37 }
.tailbound .warning { color: #b35900 }
"""
PAGE_STYLE = "body { max-width: 60em; margin: 2em auto; padding: 0 1em; font-family: sans-serif }"


def _row(tag: str, texts: list[str], numeric: list[bool]) -> str:
    cells = (
        f'<{tag} class="{"number" if right else "text"}">{escape(text)}</{tag}>'
        for text, right in zip(texts, numeric, strict=True)
    )
    return f"<tr>{''.join(cells)}</tr>"


def _section(section: Section) -> str:
    numeric = [section.numeric(index) for index in range(len(section.header))]
    rows = "".join(_row("td", [cell(value) for value in row], numeric) for row in section.rows)
    return (
        f"<h4>{escape(section.title)}</h4><table><thead>{_row('th', section.header, numeric)}"
        f"</thead><tbody>{rows}</tbody></table><small>{escape(section.note)}</small>"
    )


def _fragment(report: Report) -> str:
    facts = "".join(
        f"<tr><th>{escape(name)}</th><td>{escape(value)}</td></tr>"
        for name, value in report.facts.items()
    )
    return "".join(
        [
            f'<div class="tailbound"><style>{STYLE}</style>',
            f'<p><b class="{"good" if report.good else "warning"}">{escape(report.title)}</b>',
            f"{' – ' if report.message else ''}{escape(report.message)}</p><table>{facts}</table>",
            *(f'<p class="warning">Warning: {escape(text)}</p>' for text in report.warnings),
            *(_section(section) for section in report.sections if section.rows),
            "</div>",
        ]
    )


def as_fragment(answer: object) -> str:
    return _fragment(report_of(answer))


def as_page(answer: object, title: str) -> str:
    from tailbound.display.figures import figure_of

    figure = figure_of(answer).to_html(full_html=False, config={"displaylogo": False})
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<title>{escape(title)}</title><link rel="icon" href="data:,"><style>{PAGE_STYLE}</style>'
        f"</head><body><h1>{escape(title)}</h1>{_fragment(report_of(answer, None))}{figure}"
        "</body></html>"
    )
