"""Read what stands at the head of a log: its header, and the plan that it fixes."""

from dataclasses import replace

import numpy as np

from acquisition.fingerprint import code_digest
from acquisition.kinds.by_projection.plan import Plan, digest_of
from acquisition.kinds.by_projection.planner import AnyPlan
from acquisition.kinds.by_search.planner import SearchPlan
from acquisition.searches import is_search
from protocol import records
from protocol.errors import FormatError, OnebitError
from protocol.log_reader import LogReader
from protocol.records import OWN_DICTIONARY, Header
from protocol.search_settings import OWN_SEARCH
from reconstruction import dictionaries, methods
from reconstruction.dictionaries import Dictionary
from reconstruction.own_method import OWN

_EDITED = (
    "the log was made by other code than this method's, or under another version of Python: "
    "if the method has changed, this estimate is wrong"
)


def read_header(reader: LogReader) -> Header:
    """The first record of a log."""
    first = next(iter(reader), None)
    if first is None:
        state = "is empty" if reader.size == 0 else "ends before its header does"
        raise FormatError(f"{reader.path} {state}, so it is no log that can be read")
    if not isinstance(first, Header):
        raise FormatError(f"the header of {reader.path} is damaged, so nothing in it can be read")
    return first


def read_plan(reader: LogReader, method: object = None, dictionary: object = None) -> AnyPlan:
    """The plan at the head of a log, with `method` and `dictionary` in place of the logged ones."""
    header = read_header(reader)
    if header.settings.search:
        return search_plan(header, method, dictionary)
    if is_search(method):
        raise OnebitError(
            f"a search cannot decode a {header.settings.method} log: leave `method` out"
        )
    settings, own = header.settings, _read_dictionary(reader, header)
    chosen = methods.find(settings.method if method is None else method)
    foreign = chosen.name != settings.method
    if foreign and chosen.decodes is not None and settings.method not in chosen.decodes:
        raise OnebitError(
            f"{chosen.name} cannot decode a {settings.method} log, since it relies on thresholds "
            f"of its own kind: use {' or '.join(methods.able_to_decode(settings.method))}"
        )
    if not foreign and dictionary is None:
        edited = callable(method) and settings.method_digest not in (None, code_digest(method))
        return Plan(header, chosen, own, notes=(_EDITED,) if edited else ())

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
    return Plan(header, chosen, own, reinterprets=True).with_constants({})


def search_plan(header: Header, method: object = None, dictionary: object = None) -> SearchPlan:
    """The plan of a search's log. `method` is needed only for a user's own."""
    logged = header.settings.method
    if dictionary is not None:
        raise OnebitError("a search has no use for `dictionary`: leave it out")
    if logged != OWN_SEARCH:
        if method not in (None, logged):
            raise OnebitError(f"only {logged} can decode a {logged} log, which holds no thresholds")
        return SearchPlan(header)
    if isinstance(method, str) or not is_search(method):
        raise OnebitError("this log is of a user's own search: give that as `method`")
    edited = header.settings.method_digest != code_digest(method)
    return SearchPlan(header, method, notes=(_EDITED,) if edited else ())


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
