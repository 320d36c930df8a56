"""The way back from an export: its frame of records, filled with a capture's decisions.

The frame is the log with each threshold and decision blanked. It keeps the settings, the extents of
the frames, what batches carry to each other, and the order of the blocks.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from onebit.bench.captures.capture import Capture
from protocol import log_format
from protocol.errors import OnebitError
from protocol.log_format import Damage
from protocol.log_reader import LogReader
from protocol.records import Block, Converted, Record

RECORDS_FILE = "vectors.records"


def write_blank_records(log: Path, folder: Path) -> None:
    """For an export of a whole log."""
    with LogReader(log) as reader, (folder / RECORDS_FILE).open("wb") as file:
        file.write(log_format.PREAMBLE)
        for record in _records(reader):
            if isinstance(record, Block):
                record = replace(record, thresholds=np.zeros(record.decisions.shape, np.uint8))
            if isinstance(record, Block | Converted):
                record = replace(record, decisions=np.ones_like(record.decisions))
            file.write(log_format.encode(record))


def refilled(blank: Path, capture: Capture) -> Iterator[Record]:
    """The capture must be in the export's order: by frame, then by block and row."""
    with LogReader(blank) as reader:
        records = list(_records(reader))
    decisions = capture.arrays["decisions"]
    runs = [record for record in records if isinstance(record, Block | Converted)]
    if (needed := sum(run.decisions.size for run in runs)) != len(decisions):
        raise OnebitError(
            f"{capture.path} has {len(decisions):,} decisions, but {blank} {needed:,}"
        )
    # A batch's frames take turns in the log, and follow each other in the capture.
    owners = [
        np.repeat(run.frame + run.members.astype(np.int64), run.decisions.shape[1])
        if isinstance(run, Block)
        else np.full(len(run.decisions), run.frame)
        for run in runs
    ]
    places = np.argsort(np.argsort(np.concatenate(owners), kind="stable"))
    codes = capture.arrays.get("codes")
    thresholds = capture.arrays.get("thresholds") if codes is None else codes.astype(np.uint32)
    for record in records:
        if isinstance(record, Block | Converted):
            own, places = np.split(places, [record.decisions.size])
            own = own.reshape(record.decisions.shape)
            record = replace(record, decisions=decisions[own])
            if isinstance(record, Block):
                if thresholds is None:
                    raise OnebitError(f"{capture.path} has neither thresholds nor codes")
                record = replace(record, thresholds=thresholds[own])
        yield record


def _records(reader: LogReader) -> Iterator[Record]:
    for entry in reader:
        if isinstance(entry, Damage):
            raise OnebitError(f"{reader.path} is damaged: {entry.cause}")
        yield entry
