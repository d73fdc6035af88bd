"""Results for people: tables in the terminal, CSV files, and self-contained HTML pages of text, tables and charts."""

from mecbo_sim._report._charts import Line, line_chart
from mecbo_sim._report._files import fresh_stem, slug, write_csv
from mecbo_sim._report._page import Page
from mecbo_sim._report._tables import Table, estimate, format_estimate, format_number, print_table

__all__ = [
    "Line",
    "Page",
    "Table",
    "estimate",
    "format_estimate",
    "format_number",
    "fresh_stem",
    "line_chart",
    "print_table",
    "slug",
    "write_csv",
]
