"""What the report's Plotly figures share. Plotly reads tags in text, so outside text is escaped."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from html import escape
from typing import Any

import numpy as np
import plotly.graph_objects as go

from onebit.feedback.text import printable
from onebit.report.decoded import DecodedLog

COLOURS = ("#1f6fb5", "#d9731a", "#2a9148", "#9356c2", "#c23b3b", "#178f9c")
GREY = "#b9bec6"
DOTS = 1200  # in one trace


@dataclass(frozen=True)
class Chart:
    """One section of the page."""

    title: str
    caption: str
    figure: Any
    choices: list[str] = field(default_factory=list)  # each shows an equal share of the traces


def safe(text: str) -> str:
    """For a page or a figure."""
    return escape(printable(text), quote=False)


def unit_of(one: DecodedLog) -> str:
    """For a page or a figure."""
    return safe(one.result.unit) or "signal units"


def new_figure(x: str, y: str, **y_axis: Any) -> Any:
    """With these axis titles."""
    layout = {
        "template": "simple_white",
        "height": 340,
        "margin": {"l": 10, "r": 10, "t": 10, "b": 10},
        "legend": {"orientation": "h", "y": 1, "yanchor": "bottom"},
        "xaxis": {"title": x, "automargin": True, "exponentformat": "e"},
        "yaxis": {"title": y, "automargin": True, "exponentformat": "e", **y_axis},
    }
    return go.Figure(layout=layout)


def add_line(figure: Any, x: Any, y: Any, name: str, colour: str, **style: Any) -> None:
    """A thin line, unless `style` says otherwise."""
    figure.add_scatter(
        x=np.asarray(x),
        y=np.asarray(y),
        name=name,
        mode="lines",
        line={"color": colour, "width": 1.3, **style},
    )


def coloured(logs: list[DecodedLog]) -> Iterator[tuple[DecodedLog, str, str]]:
    """Each log, with the prefix of its traces' names and its colour."""
    for index, one in enumerate(logs):
        yield one, f"{safe(one.label)}: " if len(logs) > 1 else "", COLOURS[index % len(COLOURS)]
