"""The report as one HTML page, with Plotly's script and any sound inside it."""

import base64
import io
from collections.abc import Iterator

import numpy as np
import soundfile
from plotly.offline import get_plotlyjs

from onebit.report.charts import charts, safe
from onebit.report.decoded import DecodedLog
from onebit.text import spell_budget, spell_calibration

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2128; }
body { margin: 0 auto; max-width: 1240px; padding: 12px; }
h1, td, li, p { overflow-wrap: anywhere; }
h2 { font-size: 1.1em; margin: 1.2em 0 0; }
p { color: #57606a; margin: .2em 0; }
main { display: grid; gap: 0 28px; }
main { grid-template-columns: repeat(auto-fill, minmax(min(100%, 480px), 1fr)); }
section { min-width: 0; }
table { border-collapse: collapse; }
th, td { border-bottom: 1px solid #d8dee4; padding: 2px 18px 2px 0; text-align: left; }
.warnings { background: #fff4d6; margin: .6em 0; padding: .5em 1.6em; }
audio { max-width: 100%; }
"""
_AUDIBLE_HZ, _PLAYED_SAMPLES = (4000, 192_000), 60 * 48_000


def render(logs: list[DecodedLog]) -> str:
    """One log, or several side by side."""
    title = safe(", ".join(dict.fromkeys(one.header.sensor.name for one in logs)))
    warnings = "".join(
        f"<li>{safe(one.name)}: {safe(text)}</li>" for one in logs for text in one.result.warnings
    )
    sections = "".join(
        f"<section><h2>{heading}</h2><p>{caption}</p>"
        + figure.to_html(
            full_html=False,
            include_plotlyjs=False,
            div_id=f"chart-{index}",
            config={"displayModeBar": False, "responsive": True},
        )
        + "</section>"
        for index, (heading, caption, figure) in enumerate(charts(logs))
    )
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,"><title>onebit: {title}</title><style>{_STYLE}</style>'
        f"<script>{get_plotlyjs()}</script></head><body><h1>{title}</h1>{_table(logs)}"
        + (f'<ul class="warnings">{warnings}</ul>' if warnings else "")
        + "".join(_player(one, _PLAYED_SAMPLES // len(logs)) for one in logs)
        + f"<main>{sections}</main></body></html>"
    )


def _facts(one: DecodedLog) -> Iterator[tuple[str, str]]:
    result, sensor = one.result, one.header.sensor
    samples = int(np.count_nonzero(~np.isnan(result.estimate)))
    yield "log", one.name
    yield "method", result.method
    yield "samples", f"{samples:,}" + (f" at {result.rate:,.10g} Hz" if result.rate else "")
    yield "frame", "×".join(map(str, sensor.frame))
    yield "decisions", f"{result.decisions:,}, or {result.decisions / samples:.3g} per sample"
    for key, label in (("snr_db", "SNR"), ("psnr_db", "PSNR")):
        if key in one.scores:
            yield label, f"{one.scores[key]:.1f} dB"
    if one.scores:
        yield "rms error", f"{one.scores['rms_error']:.3g} {result.unit}"
    yield (
        "predicted rms error",
        f"{result.predicted_rms_error:.3g} {result.unit}",
    )
    if len(result.error_budget) > 1:
        yield "error budget", spell_budget(result.error_budget, result.unit)
    if result.calibration:
        yield "calibrated", spell_calibration(result.calibration)


def _table(logs: list[DecodedLog]) -> str:
    columns = [dict(_facts(one)) for one in logs]
    labels = dict.fromkeys(label for column in columns for label in column)
    rows = (
        f"<tr><th>{label}</th>"
        + "".join(f"<td>{safe(c.get(label, ''))}</td>" for c in columns)
        + "</tr>"
        for label in labels
    )
    return f"<table>{''.join(rows)}</table>"


def _player(one: DecodedLog, most: int) -> str:
    estimate, rate = one.result.estimate, round(one.result.rate or 0)
    if estimate.ndim != 1 or not _AUDIBLE_HZ[0] <= rate <= _AUDIBLE_HZ[1]:
        return ""
    sound, data = np.nan_to_num(estimate[:most] - np.nanmean(estimate)), io.BytesIO()
    sound *= 0.9 / (np.abs(sound).max() or 1)
    with soundfile.SoundFile(data, "w", rate, 1, "VORBIS", format="OGG") as file:
        for start in range(0, len(sound), 2**14):  # one large write overflows the encoder's stack
            file.write(sound[start : start + 2**14])
    encoded = base64.b64encode(data.getvalue()).decode()
    return (
        f"<p>{safe(one.name)}: {len(sound) / rate:.3g} s of the estimate, compressed</p>"
        f'<audio controls src="data:audio/ogg;base64,{encoded}"></audio>'
    )
