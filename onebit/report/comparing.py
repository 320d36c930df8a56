"""Several logs on one page: which are of one signal, what each is called, and which wins."""

from dataclasses import replace
from pathlib import Path

from onebit.report.decoded import DecodedLog

DB_PER_DECISION = 6.02  # what halving the error gains
_LEVEL_DB = 0.1  # a smaller lead is a tie


def by_signal(logs: list[DecodedLog]) -> list[list[DecodedLog]]:
    """The logs of each signal, labelled by channel or method, or by file if that is not enough."""
    paths, methods = [Path(one.name).parts for one in logs], [one.result.method for one in logs]
    depth, signals = 1, {_signal_of(one): list[DecodedLog]() for one in logs}
    while len({parts[-depth:] for parts in paths}) < len(set(paths)):
        depth += 1
    names = [str(Path(*parts[-depth:])) for parts in paths]
    names = [f"{name} #{i + 1}" if names.count(name) > 1 else name for i, name in enumerate(names)]
    channels = [one.member and one.member.label for one in logs]
    for one, name, method, channel in zip(logs, names, methods, channels, strict=True):
        label = method if methods.count(method) == len(signals) == 1 else f"{method}, {name}"
        if channel and channels.count(channel) == 1:
            label = f"channel {channel}"
        signals[_signal_of(one)].append(replace(one, name=name, label=label))
    return list(signals.values())


def _signal_of(one: DecodedLog) -> object:
    """Equal for two logs only if their digests, or the reference, show them to be of one signal."""
    sensor = one.plan.header.sensor
    digest = sensor.signal_digest or sensor.source_digest
    fits = one.truth and not one.has("other_reference") and (digest or not one.has("unexplained"))
    channel = one.member and one.member.label  # each has its own part of the reference
    return channel if fits else digest or one.name, sensor.unit, sensor.rate, one.is_image


def verdict(logs: list[DecodedLog]) -> str:
    """Which of one signal's logs wins."""
    if len({(one.result.first_sample, one.moments.count) for one in logs}) > 1:
        return "These logs cover different samples, so they are not ranked."
    snr = {one.label: one.snr for one in logs if one.snr is not None}
    if len(snr) < len(logs):
        return "An SNR is unknown, so these logs are not ranked."
    spent = {one.label: one.result.decisions_per_sample for one in logs}
    merit = {label: snr[label] - DB_PER_DECISION * spent[label] for label in snr}
    best, second, *_ = sorted(merit, key=merit.__getitem__, reverse=True)
    lead, highest = merit[best] - merit[second], max(snr, key=snr.__getitem__)
    kind = "SNR" if logs[0].scores else "predicted SNR"
    if not logs[0].scores and any(one.result.assumes_ideal_parts for one in logs):
        kind += " of ideal parts"
    if lead >= _LEVEL_DB and snr[best] == snr[highest] and spent[best] == min(spent.values()):
        return f"{best} wins: it has the highest {kind}, and no other takes fewer decisions."
    rank = f"{best} wins, by {lead:.1f} dB over {second}"
    return (
        f"If each decision per sample is worth {DB_PER_DECISION} dB of {kind}, "
        f"{rank if lead >= _LEVEL_DB else f'{best} and {second} are level'}. "
        f"The highest {kind} is that of {highest}."
    )
