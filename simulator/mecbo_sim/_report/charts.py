"""Plotly figures, as plain dicts, in one style."""

from html import escape
from itertools import count

import numpy as np

from mecbo.typing import Floats, Json
from mecbo_sim._runs.summary import Chart

# Okabe and Ito's palette, without its yellow, which is faint on white.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"]
GREYS = [("#222222", "dot"), ("#888888", "dot"), ("#555555", "dashdot")]
DASHES = ["solid", "dash", "longdashdot"]
MAX_POINTS = 1_000


def plotly_figure(chart: Chart) -> Json:
    """Lines take their colours in order, so keep one order across a page."""
    _, lines, x_title, y_title, log_y, spans = chart
    values = np.concatenate([np.asarray(line.y, float) for line in lines])
    values = values[np.isfinite(values)]
    if log_y is None:
        log_y = bool(values.size and values.min() > 0 and values.max() > 8 * values.min())
    coloured, grey = count(), count()
    bands, traces = [], []
    for line in lines:
        if line.reference:
            colour, dash = GREYS[next(grey) % len(GREYS)]
        else:
            lap, place = divmod(next(coloured), len(COLOURS))
            colour, dash = COLOURS[place], DASHES[lap % len(DASHES)]
        length = np.size(line.y)
        kept = np.linspace(0, length - 1, min(length, MAX_POINTS)).round().astype(int)
        x, y = np.asarray(line.x)[kept].tolist(), np.asarray(line.y, float)[kept]
        # Plotly reads a few HTML tags in text.
        common = {"x": x, "name": escape(line.name, quote=False), "legendgroup": line.name}
        style = {"color": colour, "dash": dash, "width": 1.5 if line.reference else 2}
        traces.append({**common, "y": _numbers(y), "mode": "lines" if length > 20 else "lines+markers", "line": style})
        if line.margin is not None and np.isfinite(margin := np.asarray(line.margin, float)[kept]).any():
            edge = {**common, "mode": "lines", "line": {"width": 0}, "hoverinfo": "skip", "showlegend": False}
            low = np.maximum(y - margin, values.min() / 2) if log_y else y - margin
            bands.append({**edge, "y": _numbers(low)})
            bands.append({**edge, "y": _numbers(y + margin), "fill": "tonexty", "fillcolor": f"{colour}22"})
    axis = {"gridcolor": "#e8e8e8", "zerolinecolor": "#bbbbbb", "automargin": True}
    y_axis: Json = {**axis, "title": {"text": escape(y_title, quote=False), "standoff": 10}, "hoverformat": ".4~g"}
    if log_y:
        decades = np.log10(values.max() / values.min())
        y_axis |= {"type": "log", "dtick": "D2" if decades < 3 else 1, "minorloglabels": "complete"}
    layout: Json = {
        "xaxis": {**axis, "title": {"text": escape(x_title, quote=False)}},
        "yaxis": y_axis,
        "legend": {"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom", "traceorder": "normal"},
        "margin": {"l": 60, "r": 10, "t": 10, "b": 45},
        "font": {"family": "system-ui, sans-serif", "size": 13, "color": "#222222"},
        "hovermode": "x unified",
        "hoverlabel": {"namelength": -1},
        "showlegend": True,
    }
    shade = {"type": "rect", "yref": "paper", "y0": 0, "y1": 1, "layer": "below", "line": {"width": 0}}
    layout["shapes"] = [
        shade
        | {
            "x0": start,
            "x1": end,
            "fillcolor": "#00000010",
            "label": {"text": escape(label, quote=False), "textposition": "top center"},
        }
        for label, start, end in spans
    ]
    return {"data": bands + traces, "layout": layout}


def _numbers(values: Floats) -> list[float | None]:
    return [float(f"{value:.6g}") if np.isfinite(value) else None for value in values]
