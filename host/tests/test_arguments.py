"""A number's type changes nothing."""

import inspect
import pickle
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest

import ssf_swarm as ssf
from ssf_swarm.arguments import plain_numbers

WHOLE = [1e3, np.int16(1000), np.float32(1000), np.array(1000), Decimal("1e3"), Fraction(2000, 2)]
NOT_WHOLE = [2.5, float("nan"), np.inf, True, np.True_, "3", Decimal("sNaN"), Fraction(1, 2), 3j]


@plain_numbers
def given(n: int, share: float = 0.5, *, m: int | None = None, by: Mapping[str, int] | str = ""):
    return n, share, m, by


@plain_numbers
@dataclass(frozen=True)
class Pins:
    pins: tuple[int, ...]
    led: int | str = "off"


@pytest.mark.parametrize("number", WHOLE, ids=repr)
def test_a_whole_number_is_taken_in_any_type(number):
    found = given(number, Fraction(1, 4), m=number, by={"a": number})
    assert repr(found) == "(1000, 0.25, 1000, {'a': 1000})"
    pins = pickle.loads(pickle.dumps(replace(Pins((number,)), led=number)))
    assert repr(pins) == "Pins(pins=(1000,), led=1000)"
    assert repr(ssf.Experiment(trials=number).trials) == "1000"
    assert repr(ssf.load_experiment(trials=number).trials) == "1000"


@pytest.mark.parametrize("wrong", NOT_WHOLE, ids=repr)
def test_anything_else_is_refused_by_name(wrong):
    for name, call in {
        "n": lambda: given(wrong),
        "m": lambda: given(1, m=wrong),
        "pins": lambda: Pins((1, wrong)),
        "trials": lambda: ssf.Experiment(trials=wrong),
    }.items():
        with pytest.raises(ssf.InputError, match=f"{name} must be a whole number, not "):
            call()


def test_a_model_made_in_python_fails_as_its_file_would():
    with pytest.raises(ssf.InputError, match="Did you mean `trials`"):
        ssf.Experiment(trails=3)
    assert ssf.load_experiment(trials="10").trials == 10  # Released files may quote a number.


@pytest.mark.slow
def test_every_public_function_refuses_a_fraction_for_each_whole_argument():
    tried = 0
    functions = [f for f in map(ssf.__getattr__, ssf.__all__) if inspect.isfunction(f)]
    for function in [*functions, ssf.Sources, ssf.VirtualSwarm, ssf.MicroPythonSwarm]:
        for name, parameter in inspect.signature(function).parameters.items():
            if re.fullmatch(r"<class 'int'>|int( \| None)?", str(parameter.annotation)):
                tried += 1
                with pytest.raises(ssf.InputError, match=f"{name} must be a whole number"):
                    function(**{name: 2.5})
    assert tried >= 25


def test_the_result_is_that_of_the_plain_number():
    plain = ssf.simulate(20, delta=0.1, m=30, start="random", seed=3)
    typed = ssf.simulate(2e1, delta=Decimal("0.1"), m=np.uint8(30), start="random", seed=3.0)
    assert typed.summary() == plain.summary()
    assert ssf.predict(16.0, 0.1, ssf.Sources(np.int8(1), 0.0)) == ssf.predict(16, 0.1)
