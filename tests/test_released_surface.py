"""A program written against a release keeps working: every name, argument, flag and key."""

import json

import pytest

from tests import surface
from tests.support import ROOT, cli_json

RELEASES = [json.loads(path.read_text()) for path in (ROOT / "tests/golden").glob("surface-*.json")]


@pytest.mark.parametrize("part", ["library", "flags"])
def test_every_released_name_argument_and_flag_is_there(part):
    today = getattr(surface, part)()
    assert RELEASES
    for release in RELEASES:
        for name, members in release[part].items():
            assert name in today
            optional_now = (member.partition("=")[0] for member in today[name])
            assert set(members) <= {*today[name], *optional_now}, name


@pytest.mark.slow
def test_every_released_json_key_is_there():
    for release in RELEASES:
        for line, keys in release["json"].items():
            assert set(keys) <= set(surface.keys_of(cli_json(*line.split()))), line
