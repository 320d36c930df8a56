"""Every public function documents its parameters, and has an example that runs."""

import doctest
import inspect
import re
from dataclasses import fields

import numpy as np
import pytest

import onebit
from acquisition.options import ControllerOptions, SensorOptions


@pytest.mark.parametrize("name", onebit.__all__)
def test_a_public_name_is_documented_and_its_example_runs(name):
    value = getattr(onebit, name)
    text = inspect.getdoc(value)
    if inspect.isfunction(value):
        entries = ", ".join(re.findall(r"^(\w[\w, ]*) :", text, re.M)).split(", ")
        assert set(inspect.signature(value).parameters) <= {*entries, "options", "grid"}
        assert ">>>" in text
    example = doctest.DocTestParser().get_doctest(text, {"np": np, "onebit": onebit}, name, name, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_acquire_takes_every_option_with_its_declared_default():
    declared = {f.name: f.default for f in (*fields(ControllerOptions), *fields(SensorOptions))}
    taken = inspect.signature(onebit.acquire).parameters
    assert {name: taken[name].default for name in declared} == declared
