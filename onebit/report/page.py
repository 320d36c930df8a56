"""The report as one HTML page, with Plotly's script and any sound inside it."""

import base64
import io
import re
from collections.abc import Iterator

import numpy as np
import soundfile
from plotly.offline import get_plotlyjs

from onebit.feedback.text import spell_budget, spell_calibration
from onebit.report.charts import charts
from onebit.report.decoded import DecodedLog
from onebit.report.figures import Chart, safe
from onebit.results.scoring import decibels

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2128; }
body { margin: 0 auto; max-width: 1240px; padding: 12px; }
h1, li, p { overflow-wrap: anywhere; }
h2 { font-size: 1.1em; margin: 1.2em 0 0; }
p { color: #57606a; margin: .2em 0; }
main { display: grid; gap: 0 28px; }
main { grid-template-columns: repeat(auto-fill, minmax(min(100%, 480px), 1fr)); }
section { min-width: 0; }
table { border-collapse: collapse; }
th, td { border-bottom: 1px solid #d8dee4; padding: 2px 18px 2px 0; text-align: left; }
.warnings { background: #fff4d6; margin: .6em 0; padding: .5em 1.6em; }
audio, select { font: inherit; max-width: 100%; }
.answer { color: inherit; font-size: 1.1em; margin: .5em 0; }
.facts { overflow-x: auto; }
.number { white-space: nowrap; }
"""
# Plotly takes a touch for a drag. Kept from it, a swipe scrolls the page, and a tap still points.
_SCRIPT = """
addEventListener("touchstart", event => event.stopPropagation(), {capture: true, passive: true});
addEventListener("change", ({target}) => {
  const chart = document.getElementById(target.dataset.chart);
  const each = chart.data.length / target.length;
  const visible = chart.data.map((_, i) => Math.floor(i / each) === target.selectedIndex);
  Plotly.restyle(chart, {visible});
});
"""
_NUMBER = re.compile(r"(?<![\w&#])[-−]?\d[\d,.×]*(?:e[-+]?\d+)?(?: (?:dB|Hz|V)\b)?")
_LIMITS = {
    "clipping": "clipping",
    "noise": "the comparator's noise",
    "dac_bits": "the DAC's resolution",
    "flip": "flipped decisions",
    "matrix": "what the matrix never measures",
}
_APPLIED = ("offset", "hysteresis", "droop", "bow")
_AUDIBLE_HZ, _PLAYED_SAMPLES = (4000, 192_000), 60 * 48_000


def render(logs: list[DecodedLog]) -> str:
    """One log, or several side by side."""
    title = safe(", ".join(dict.fromkeys(one.header.sensor.name for one in logs)))
    warnings = "".join(
        f"<li>{_text(f'{one.label}: {text}')}</li>" for one in logs for text in one.result.warnings
    )
    sections = "".join(_section(f"chart-{i}", chart) for i, chart in enumerate(charts(logs)))
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,"><title>onebit: {title}</title><style>{_STYLE}</style>'
        f"<script>{get_plotlyjs()}</script><script>{_SCRIPT}</script></head><body><h1>{title}</h1>"
        + "".join(map(_answer, logs))
        + (f'<ul class="warnings">{warnings}</ul>' if warnings else "")
        + _table(logs)
        + "".join(_player(one, _PLAYED_SAMPLES // len(logs)) for one in logs)
        + f"<main>{sections}</main></body></html>"
    )


def _text(text: str) -> str:
    """Escaped, with each number kept on one line."""
    return _unbroken(safe(text))


def _unbroken(html: str) -> str:
    return _NUMBER.sub(lambda found: f'<span class="number">{found[0]}</span>', html)


def _section(name: str, chart: Chart) -> str:
    config = {"displayModeBar": False, "responsive": True}
    figure = chart.figure.to_html(
        full_html=False, include_plotlyjs=False, div_id=name, config=config
    )
    options = "".join(f"<option>{choice}</option>" for choice in chart.choices)
    menu = f'<label>Show <select data-chart="{name}" autocomplete="off">{options}</select></label>'
    head = f"<h2>{chart.title}</h2><p>{_unbroken(chart.caption)}</p>"
    return f"<section>{head}{menu if options else ''}{figure}</section>"


def _answer(one: DecodedLog) -> str:
    """The method, the SNR, the decisions, the worst frame, and what limits the accuracy."""
    result, unit = one.result, one.result.unit or "signal units"
    snr = one.scores.get("snr_db")
    if not (one.scores or np.isinf(result.predicted_error).any()):
        snr = decibels(one.moments.deviation, result.predicted_rms_error)
    cause, worst = result.limited_by, np.nanmax(one.frame_rms)
    limit = _LIMITS.get(cause, f"the front end's {cause}".replace("dac_", "DAC ").replace("_", " "))
    if one.is_unexplained and cause != "clipping":
        limit = "something that the error budget lacks"
    elif cause == "decisions":
        limit = one.plan.finest
    kind = "" if one.scores else "predicted "
    figure = "An unknown SNR" if snr is None else f"{snr:.1f} dB {kind}SNR"
    error = f"a {kind or 'true '}rms error of {worst:.2g} {unit}"
    text = (
        f"{figure} from {result.decisions:,} decisions, or "
        f"{result.decisions_per_sample:.3g} per sample. The worst {one.noun} is {one.worst_frame}, "
        f"with {'an unknown error' if np.isinf(worst) else error}. "
        f"The accuracy is limited by {limit}{', but see the warnings' if result.warnings else ''}."
    )
    return f'<p class="answer"><b>{safe(one.label)}</b>: {_text(text)}</p>'


def _facts(one: DecodedLog) -> Iterator[tuple[str, str]]:
    result, sensor, unit = one.result, one.header.sensor, one.result.unit or "signal units"
    yield "method", result.method
    yield "log", one.name
    yield (
        "samples",
        f"{one.moments.count:,}" + (f" at {result.rate:,.10g} Hz" if result.rate else ""),
    )
    yield one.noun, "×".join(map(str, sensor.frame)) + " samples"
    if one.plan.taps:
        yield f"r, the bound on a {one.noun}'s norm", f"{sensor.radius(sensor.size):,.4g} {unit}"
    if "snr_without_offset_db" in one.scores:
        yield "SNR without the offset", f"{one.scores['snr_without_offset_db']:.1f} dB"
    if "psnr_db" in one.scores:
        yield "PSNR", f"{one.scores['psnr_db']:.1f} dB"
    if one.scores:
        yield "rms error", f"{one.scores['rms_error']:.3g} {unit}"
    if np.isfinite(error := result.predicted_rms_error):
        others = ", in frames that are not clipped" if result.limited_by == "clipping" else ""
        yield "predicted rms error", f"{error:.3g} {unit}{others}"
    if len(result.error_budget) > 1:
        yield "error budget", f"{spell_budget(result.error_budget, '')} ({unit})"
    if part := one.header.settings.calibration:
        yield "calibration applied", spell_calibration({k: getattr(part, k) for k in _APPLIED})
    if result.calibration:
        yield "faults found", spell_calibration(result.calibration)


def _table(logs: list[DecodedLog]) -> str:
    columns = [dict(_facts(one)) for one in logs]
    labels = dict.fromkeys(label for column in columns for label in column)
    rows = (
        f"<tr><th>{label}</th>"
        + "".join(f"<td>{_text(column.get(label, ''))}</td>" for column in columns)
        + "</tr>"
        for label in labels
    )
    return f'<div class="facts"><table>{"".join(rows)}</table></div>'


def _player(one: DecodedLog, most: int) -> str:
    (length, *more), rate = one.estimate.shape, round(one.result.rate or 0)
    if more or not _AUDIBLE_HZ[0] <= rate <= _AUDIBLE_HZ[1]:
        return ""
    length, data, mean = min(length, most), io.BytesIO(), one.moments.mean
    # One large write overflows the encoder's stack.
    parts = [(start, min(start + 2**14, length)) for start in range(0, length, 2**14)]
    peak = max(np.abs(np.nan_to_num(one.estimate.read(*part) - mean)).max() for part in parts)
    with soundfile.SoundFile(data, "w", rate, 1, "VORBIS", format="OGG") as file:
        for part in parts:
            file.write(np.nan_to_num(one.estimate.read(*part) - mean) * 0.9 / (peak or 1))
    encoded = base64.b64encode(data.getvalue()).decode()
    return (
        f"<p>{safe(one.label)}: {length / rate:.3g} s of the estimate, compressed</p>"
        f'<audio controls src="data:audio/ogg;base64,{encoded}"></audio>'
    )
