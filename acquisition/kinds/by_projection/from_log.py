"""The plan that the head of a projection method's log fixes."""

from dataclasses import replace

import numpy as np

from acquisition.estimation.troubles import Trouble
from acquisition.fingerprint import code_digest
from acquisition.kinds.by_projection.plan import ProjectionPlan
from acquisition.kinds.by_projection.setup import digest_of
from protocol import records
from protocol.errors import FormatError, OnebitError
from protocol.log_reader import LogReader
from protocol.records import OWN_DICTIONARY, Header
from reconstruction import dictionaries, methods
from reconstruction.dictionaries import Dictionary
from reconstruction.own_method import OWN, own_method


def logged_plan(
    reader: LogReader, header: Header, method: object, dictionary: object, solving: bool
) -> ProjectionPlan:
    """See `read_plan`."""
    settings, own = header.settings, _read_dictionary(reader, header)
    if settings.method == OWN and method is None and not solving:
        return ProjectionPlan(header, own_method(lambda size, radius: None), can_solve=False)
    chosen = methods.find(settings.method if method is None else method)
    foreign = chosen.name != settings.method
    if foreign and chosen.decodes is not None and settings.method not in chosen.decodes:
        raise OnebitError(
            f"{chosen.name} cannot decode a {settings.method} log, since it relies on thresholds "
            f"of its own kind: use {' or '.join(methods.able_to_decode(settings.method))}"
        )
    if not foreign and dictionary is None:
        edited = callable(method) and settings.method_digest not in (None, code_digest(method))
        return ProjectionPlan(header, chosen, own, notes=(Trouble("edited"),) if edited else ())

    kind, logged = len(header.sensor.frame) - 1, methods.METHODS.get(settings.method)
    if dictionary is None and (logged is None or settings.dictionary == logged.dictionary[kind]):
        dictionary = chosen.dictionary[kind]  # the logged one was only that method's default
    elif dictionary is not None and "dictionary" not in chosen.options:
        raise OnebitError(f"method {chosen.name} has no use for `dictionary`: leave it out")
    elif dictionary is not None and chosen.decodes is not None and settings.stages > 1:
        raise OnebitError(
            f"{chosen.name} must repeat the loop's own steps, so it cannot take another "
            f"`dictionary`: use {' or '.join(methods.able_to_decode(OWN))}"
        )
    if isinstance(dictionary, str):
        own, settings = None, replace(settings, dictionary=dictionary)
    elif dictionary is not None:
        own = dictionaries.from_matrix(dictionary)
        own.check_size(header.sensor.size)
    header = replace(header, settings=settings.with_constants({}))
    return ProjectionPlan(header, chosen, own, reinterprets=True).with_constants({})


def _read_dictionary(reader: LogReader, header: Header) -> Dictionary | None:
    settings, n = header.settings, header.sensor.size
    if settings.dictionary != OWN_DICTIONARY:
        return None
    chunks, needed = [], n * (settings.dictionary_atoms or 0)
    while needed > 0 and isinstance(chunk := next(iter(reader), None), records.DictionaryChunk):
        chunks.append(chunk.values)
        needed -= len(chunk.values)
    own = None if needed else dictionaries.from_matrix(np.concatenate(chunks).reshape(n, -1))
    if own is None or digest_of(own) != settings.dictionary_digest:
        raise FormatError(f"the dictionary in {reader.path} is cut short or damaged")
    return own
