"""Read what stands at the head of a log: its header, and the plan that it fixes."""

from dataclasses import replace

import numpy as np

from acquisition.estimation.plan import Plan, digest_of
from protocol import records
from protocol.errors import FormatError, OnebitError
from protocol.log_reader import LogReader
from protocol.records import OWN_DICTIONARY, Header
from reconstruction import dictionaries, methods


def read_header(reader: LogReader) -> Header:
    """The first record of a log."""
    first = next(iter(reader), None)
    if first is None:
        state = "is empty" if reader.size == 0 else "ends before its header does"
        raise FormatError(f"{reader.path} {state}, so it is no log that can be read")
    if not isinstance(first, Header):
        raise FormatError(f"the header of {reader.path} is damaged, so nothing in it can be read")
    return first


def read_plan(reader: LogReader, method: object = None) -> Plan:
    """The plan at the head of a log, with `method` in place of the logged one if given."""
    header = read_header(reader)
    settings, n = header.settings, header.sensor.size
    chosen = methods.find(settings.method if method is None else method)
    if method not in (None, settings.method):
        if chosen.decodes is not None and settings.method not in chosen.decodes:
            raise OnebitError(
                f"{method} cannot decode a {settings.method} log, since it relies on thresholds "
                f"of its own kind: use {' or '.join(methods.able_to_decode(settings.method))}"
            )
        constants = chosen.constants(n, settings.block_size)
        header = replace(header, settings=settings.with_constants(constants))
    own = None
    if settings.dictionary == OWN_DICTIONARY:
        chunks, needed = [], n * (settings.dictionary_atoms or 0)
        while needed > 0 and isinstance(chunk := next(iter(reader), None), records.DictionaryChunk):
            chunks.append(chunk.values)
            needed -= len(chunk.values)
        own = None if needed else dictionaries.from_matrix(np.concatenate(chunks).reshape(n, -1))
        if own is None or digest_of(own) != settings.dictionary_digest:
            raise FormatError(f"the dictionary in {reader.path} is cut short or damaged")
    return Plan(header, chosen, own)
