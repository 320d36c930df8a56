"""The report as one HTML page, with Plotly's script and any sound inside it."""

import re
from collections.abc import Iterable, Iterator
from importlib.resources import files
from pathlib import Path
from typing import Any

from plotly.offline import get_plotlyjs

from onebit.files.paths import replacing
from onebit.report.charts import charts
from onebit.report.comparing import by_signal, verdict
from onebit.report.decoded import DecodedLog
from onebit.report.figures import Chart, safe
from onebit.report.packing import data_scripts
from onebit.report.places import Place, places_of
from onebit.report.sound import players
from onebit.report.wording import answer, facts
from reconstruction.parallel import one_blas_thread

_NUMBER = re.compile(r"(?<![\w&#])[-−]?\d[\d,.×]*(?:e[-+]?\d+)?(?: (?:dB|Hz|V)\b)?")
_PLAYED_SAMPLES = 60 * 48_000  # of all the estimates together
_PLACES_NAMED = 4  # after one warning
_ZOOM = '<button name="in">Zoom in</button> <button name="all">Show all</button>'
_SAMPLE = '<label>Sample <input type="number" autocomplete="off"></label> <output></output>'
_LIVE = '<label><input type="checkbox" id="live" checked autocomplete="off"> Keep current</label>'


def write_page(
    page: Path, decoded: list[DecodedLog], status: str = "", is_live: bool = False
) -> None:
    """One log, or several. A live page has no sound, and keeps reading its own file."""
    signals = by_signal(decoded)
    logs = [(one, index) for index, own in enumerate(signals) for one in own]
    sources = (one.member.base if one.member else one.plan.header.sensor.name for one in decoded)
    title = safe(", ".join(dict.fromkeys(sources)))
    body = [f'<p class="status">{_text(status)} {_LIVE * is_live}</p>'] if status else []
    body += [f'<p class="verdict">{_text(verdict(own))}</p>' for own in signals if len(own) > 1]
    for one, index in logs:
        body.append(f'<p class="answer"><b>{safe(one.label)}</b>: {_said(answer(one), index)}</p>')
    if warnings := "".join(item for one, index in logs for item in _warnings(one, index)):
        body.append(f'<ul class="warnings">{warnings}</ul>')
    body.append(_table([one for one, _ in logs]))
    with one_blas_thread():
        drawn = [list(charts(own)) for own in signals]
    for index, own in enumerate(signals):
        sound = "" if is_live else "".join(players(own, _PLAYED_SAMPLES // len(logs)))
        first, *rest = map(_section, drawn[index])
        inside = f'{sound}<div class="charts">{first}{"".join(rest)}</div>'
        if len(signals) > 1:
            names = safe(", ".join(one.label for one in own))
            more = f'<summary>More on {names}</summary>{sound}<div class="charts">{"".join(rest)}'
            inside = f"<h2>{names}</h2>{first}<details>{more}</div></details>"
        body.append(f'<article id="signal-{index}">{inside}</article>')
    style, script = (
        files(__package__).joinpath(f"page.{end}").read_text("utf-8") for end in ("css", "js")
    )
    html = (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,"><title>onebit: {title}</title><style>{style}</style>'
        f'<script>if (name !== "onebit-next") {{\n{get_plotlyjs()}\n}}</script>'
        f"<script>{script}</script></head><body><main><h1>{title}</h1>{''.join(body)}"
        f"{data_scripts(list(map(_signal, signals, drawn)))}</main></body></html>"
    )
    with replacing(page) as partial:
        partial.write_text(html, "utf-8", "replace")


def _signal(logs: list[DecodedLog], drawn: list[Chart]) -> dict[str, Any]:
    """For page.js. Signals with the same `axis` zoom together."""
    first, rate = min(one.result.first_sample for one in logs), logs[0].result.rate
    last = max(one.result.first_sample + one.estimate.shape[0] for one in logs) - 1
    axis = logs[0].name if logs[0].is_image else f"{first} to {last} at {rate}"
    own = [vars(chart) | {"y": safe(chart.y)} for chart in drawn]
    return {"axis": axis, "span": [first, last], "rate": rate, "charts": own}


def _text(text: str) -> str:
    """Escaped, with each number kept on one line."""
    return _NUMBER.sub(lambda found: f'<span class="number">{found[0]}</span>', safe(text))


def _said(parts: Iterable[str | Place], signal: int) -> str:
    """Each place is a link to the charts."""
    link = '<a href="#signal-{}" data-at="[{}, {}]">{}</a>'.format
    return "".join(
        _text(part) if isinstance(part, str) else link(signal, *part.at, _text(part.text))
        for part in parts
    )


def _warnings(one: DecodedLog, signal: int) -> Iterator[str]:
    for trouble in one.result.troubles:
        places = places_of(one, trouble.frames)
        links = [_said([place], signal) for place in places[:_PLACES_NAMED]]
        where = f" ({'; '.join(links + ['…'] * (len(places) > len(links)))})" if links else ""
        yield f"<li>{_text(f'{one.label}: {trouble}')}{where}</li>"


def _section(chart: Chart) -> str:
    controls = _ZOOM if chart.x is None else _SAMPLE if chart.samples else ""
    if chart.choices:
        options = "".join(f"<option>{text}</option>" for text, _ in chart.choices)
        controls = f'<label>Show <select autocomplete="off">{options}</select></label>'
    head = f"<h3>{chart.title}</h3><p>{_text(chart.caption)}</p><div>{controls}</div>"
    kind = "plot image" if "scaleanchor" in chart.y_axis else "plot"
    return f'<section aria-label="{chart.title}">{head}<div class="{kind}"></div></section>'


def _table(logs: list[DecodedLog]) -> str:
    columns = [dict(facts(one)) for one in logs]
    labels = dict.fromkeys(label for column in columns for label in column)
    rows = (
        f"<tr><th>{label}</th>"
        + "".join(f"<td>{_text(column.get(label, ''))}</td>" for column in columns)
        + "</tr>"
        for label in labels
    )
    return f'<div class="facts"><table>{"".join(rows)}</table></div>'
