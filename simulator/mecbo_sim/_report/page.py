"""One HTML file of headings, text, tables and charts, which opens with no network."""

from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path

from mecbo_sim._report.charts import plotly_figure
from mecbo_sim._runs.summary import Chart, Heading, Part, Table

POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; img-src data: blob:"
STYLE = """
:root { color-scheme: light; font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; }
main { max-width: 76rem; margin: 1.5rem auto; padding: 0 1rem; display: grid; gap: .75rem 2rem;
       grid-template-columns: repeat(auto-fill, minmax(min(100%, 30rem), 1fr)); }
main > :not(figure) { grid-column: 1 / -1; margin: 0; }
h1, h2, p { overflow-wrap: anywhere; }
main > h2 { margin-top: 1.5rem; }
p { max-width: 52rem; }
figure { margin: 1rem 0 0; min-width: 0; }
figcaption { font-weight: 600; }
.chart { height: 24rem; }
.scroll { overflow-x: auto; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .35rem .7rem; border-bottom: 1px solid #ddd; text-align: left; vertical-align: bottom; }
th { border-bottom-color: #222; }
:is(th, td).number { text-align: right; }
td.number, td:first-child { white-space: nowrap; }
.note { color: #555; font-size: .9rem; }
"""
DRAW = """
for (const chart of document.querySelectorAll(".chart")) {
  const figure = JSON.parse(chart.nextElementSibling.textContent);
  Plotly.newPlot(chart, figure.data, figure.layout, {responsive: true, displaylogo: false});
}
"""


def write_page(path: Path, title: str, parts: Iterable[Part]) -> None:
    """Everything given is text, never markup. Charts stand side by side where there is room."""
    from plotly.offline import get_plotlyjs

    head = (
        '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">'
        f"<title>{escape(title)}</title><style>{STYLE}</style>"
    )
    main = "\n".join([f"<h1>{escape(title)}</h1>", *map(_markup, parts)])
    body = f"<main>\n{main}\n</main>\n<script>{get_plotlyjs()}</script>\n<script>{DRAW}</script>"
    page = f'<!doctype html>\n<html lang="en"><head>{head}</head><body>{body}</body></html>\n'
    path.write_text(page, encoding="utf-8", errors="replace")


def _markup(part: Part) -> str:
    if isinstance(part, Heading):
        return f"<h2>{escape(part.text)}</h2>"
    if isinstance(part, Table):
        return _table(part)
    return _chart(part) if isinstance(part, Chart) else f"<p>{escape(part)}</p>"


def _table(table: Table) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        kinds = ("text" if index < table.text_columns else "number" for index in range(len(table.headings)))
        pairs = zip(kinds, cells, strict=True)
        return "<tr>" + "".join(f'<{tag} class="{kind}">{escape(cell)}</{tag}>' for kind, cell in pairs) + "</tr>"

    body = "".join(row("td", cells) for cells in table.rows)
    markup = f"<table><thead>{row('th', table.headings)}</thead><tbody>{body}</tbody></table>"
    note = f'\n<p class="note">{escape(table.caption)}</p>' if table.caption else ""
    return f'<div class="scroll" tabindex="0">{markup}</div>{note}'


def _chart(chart: Chart) -> str:
    from plotly.io.json import to_json_plotly

    # Plotly's encoder escapes "<", so no name can close the script element.
    data = f'<script type="application/json">{to_json_plotly(plotly_figure(chart))}</script>'
    return f'<figure><figcaption>{escape(chart.title)}</figcaption><div class="chart"></div>{data}</figure>'
