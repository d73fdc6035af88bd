"""One HTML file of headings, text, tables and charts, which opens with no network."""

from collections.abc import Sequence
from html import escape
from pathlib import Path

from mecbo.typing import Json
from mecbo_sim._report._tables import Table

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


class Page:
    """Everything given to it is text, never markup. Charts stand side by side where there is room."""

    def __init__(self, title: str) -> None:
        self._title = escape(title)
        self._parts = [f"<h1>{self._title}</h1>"]

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def table(self, table: Table) -> None:
        def row(tag: str, cells: Sequence[str]) -> str:
            kinds = ("text" if index < table.text_columns else "number" for index in range(len(table.headings)))
            pairs = zip(kinds, cells, strict=True)
            return "<tr>" + "".join(f'<{tag} class="{kind}">{escape(cell)}</{tag}>' for kind, cell in pairs) + "</tr>"

        body = "".join(row("td", cells) for cells in table.rows)
        markup = f"<table><thead>{row('th', table.headings)}</thead><tbody>{body}</tbody></table>"
        self._parts.append(f'<div class="scroll" tabindex="0">{markup}</div>')
        if table.caption:
            self._parts.append(f'<p class="note">{escape(table.caption)}</p>')

    def chart(self, title: str, figure: Json) -> None:
        """Add a figure from `line_chart`, or any Plotly figure as a dict of `data` and `layout`."""
        from plotly.io.json import to_json_plotly

        # Plotly's encoder escapes "<", so no name can close the script element.
        data = f'<script type="application/json">{to_json_plotly(figure)}</script>'
        self._parts.append(f'<figure><figcaption>{escape(title)}</figcaption><div class="chart"></div>{data}</figure>')

    def write(self, path: Path) -> None:
        from plotly.offline import get_plotlyjs

        head = (
            '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
            f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">'
            f"<title>{self._title}</title><style>{STYLE}</style>"
        )
        main = "\n".join(self._parts)
        body = f"<main>\n{main}\n</main>\n<script>{get_plotlyjs()}</script>\n<script>{DRAW}</script>"
        page = f'<!doctype html>\n<html lang="en"><head>{head}</head><body>{body}</body></html>\n'
        path.write_text(page, encoding="utf-8", errors="replace")
