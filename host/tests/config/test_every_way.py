"""Every declared setting, through every way to give it. A new setting needs no line here, unless
no value for it follows from its declaration."""

import inspect
from itertools import permutations
from types import NoneType
from typing import Literal, get_args, get_origin
from unittest import mock

import pytest
from helpers import MAJORITY_FILE, PREFERS_1, ssf_here, write

import ssf_swarm as ssf
from ssf_swarm.arguments import options
from ssf_swarm.config.declare import Stage, declarations, flag_of
from ssf_swarm.config.loader import dotted
from ssf_swarm.experiment import job, settings
from ssf_swarm.planning.plan import Request
from ssf_swarm.planning.settings import PlanSettings
from ssf_swarm.protocols import simulate
from ssf_swarm.protocols.simulate import SimulationSettings
from ssf_swarm.sweeps import measure
from ssf_swarm.virtual.inprocess.board import VirtualBoard

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::ssf_swarm.SwarmWarning"),
    pytest.mark.usefixtures("small_build"),
]

READER = MAJORITY_FILE.replace("counts[0]", "counts[0] + PARAMETERS['k'] * self.reading", 1)
ON_A_FILE = {"protocol": "reader.py", "m": 3, "sensor": [0.5, 0.5]}
BASE = {"boards": "virtual:3", "slot_ms": 75, "max_seconds": 1, "trials": 1}
GROUPS = {"odd": {"count": 1, "protocol": "mine.py", "scored": False}}
# A value for each setting whose type gives none, and the other settings that it needs.
VALUES = {
    "boards": ("virtual:4", {}),
    "members": (["2", "0"], {}),
    "loss": (0.3, {}),
    "trace": ("room.csv", {}),
    "scene": ({"range_m": 3.0}, {}),
    "hook": ("hook.py", {}),
    "calibration": ("channel", {}),
    "protocol": ("mine.py", {"m": 3, "seconds": 1.0}),
    "sources": ({"2": 1}, {}),
    "s0": (1, {"s1": 0, "protocol": "majority", "m": 3, "seconds": 1.0, "correct": 1}),
    "start": ([0.876543211, 0.123456789], {}),
    "parameters": ({"k": 9}, ON_A_FILE | {"seconds": 1.0}),
    "sensor": ([0.1, 0.9], ON_A_FILE | {"seconds": 1.0}),
    "correct": (0, {"protocol": "majority", "m": 3, "seconds": 1.0, "start": "wrong"}),
    "disturbances": ([{"at_s": 1.0, "do": "flip"}], {"seconds": 2.0}),
    "boosting": ("paper", {"protocol": "sf", "boards": "virtual:5", "loss": 0.0}),
    "replan": ("never", {}),
    "inject": ("noise.csv", {}),
    "led": ("2:low", {}),
    "motors": ([4, 5], {}),
    "swarm": (7, {}),
    "slot_ms": (50, {}),
    "scan_interval_ms": (40, {}),
    "scan_window_ms": (20, {}),
    "advertising_interval_ms": (30, {}),
    "max_seconds": (30.0, {}),
    "target": (0.8, {}),
    "seconds": (1.5, {}),
    "m": (17, {}),
    "h": (1, {}),
    "groups": (GROUPS, {"protocol": "majority", "m": 3, "seconds": 1.0}),
    "per": ("link", {}),
    "note": ("-5 dB", {}),
}
SIMULATION = {"n": 30, "delta": 0.1, "m": 6, "trials": 40}
SIMULATION_VALUES = {
    "protocol": ("mine.py", {}),
    "s0": (2, {}),
    "artificial": ("paper", {}),
    "start": ([0.1, 0.9], {}),
    "parameters": ({"k": 9}, ON_A_FILE),
    "sensor": ([0.1, 0.9], ON_A_FILE),
    "correct": (0, {"protocol": "majority"}),
    "delta": (0.2, {}),
    "noise": ("noise.csv", {"delta": None}),
    "flip_at": (1, {}),
    "groups": (GROUPS, {"protocol": "majority"}),
}


def example(model, name, values, base):
    """The settings without and with a value of this one that differs from the default."""
    field = model.model_fields[name]
    kinds = options(field.annotation) - {NoneType}
    literals = [
        it for it in (field.annotation, *get_args(field.annotation)) if get_origin(it) is Literal
    ]
    if name in values:
        value, beside = values[name]
    elif literals:
        value, beside = next(it for it in get_args(literals[0]) if it != field.default), {}
    elif kinds == {bool}:
        value, beside = field.default is False, {}
    else:
        value, beside = base.get(name, field.default) + 1, {}
    given = {key: it for key, it in (base | beside | {name: value}).items() if it is not None}
    return base | {key: it for key, it in beside.items() if it is not None}, given


@pytest.fixture(autouse=True)
def files():
    write("mine.py", MAJORITY_FILE)
    write("reader.py", "PARAMETERS = {'k': 1}\n" + READER)
    write("hook.py", PREFERS_1)
    write("noise.csv", "90,4,3,3\n5,85,5,5\n2,2,94,2\n4,4,4,88")
    write(
        "room.csv", "src,dst,pdr\n" + "".join(f"{a},{b},0.7\n" for a, b in permutations("abc", 2))
    )


class Captured(Exception):
    pass


def captured(where, name, action):
    """The settings that `action` hands to this function."""
    with (
        mock.patch.object(where, name, autospec=True, side_effect=Captured) as called,
        pytest.raises(Captured),
    ):
        action()
    return called.call_args.args[0]


def described(resolved, but=()):
    """A run as it was resolved: every setting, with each file's hash in place of its path."""
    values = dotted(resolved.model_dump(exclude={"out", *but}))
    hashes = {name: file.sha256 for name, file in resolved.files().items()}
    return values | {name: it for name, it in hashes.items() if isinstance(values.get(name), str)}


def as_flags(model, given):
    words = []
    for name, value in given.items():
        flag = flag_of(model, name)
        if isinstance(value, dict):
            words += [f"{flag}={key}={it}" for key, it in dotted(value).items()]
        elif isinstance(value, bool):
            words.append(flag if value else flag.replace("--", "--no-"))
        else:
            words += [flag, ",".join(map(str, value)) if isinstance(value, list) else value]
    return words


def what_ran(given, out):
    """What the boards hold after a run, what they were planned, and what they did."""
    with mock.patch.object(
        VirtualBoard, "save", autospec=True, side_effect=VirtualBoard.save
    ) as saved:
        record = ssf.run_experiment(ssf.load_experiment(out=out, **given))
    held = {call.args[0].id: call.args[0].files for call in saved.call_args_list}
    return record, (held, record.events.tobytes(), record.header.replan, record.header.note)


def check_every_way(name):
    ids = {str(at): board.id for at, board in enumerate(ssf.VirtualSwarm(3).boards)}
    without, given = example(ssf.Experiment, name, VALUES, BASE)
    if name == "members":
        given[name] = [ids[it] for it in given[name]]
    if name == "sources":
        given[name] = {ids[key]: it for key, it in given[name].items()}
    if name == "calibration":
        ssf_here("calibrate --boards virtual:3 --slot-ms 75 --max-seconds 1 --seed 9 --out channel")

    record, effect = what_ran(given, "run")
    assert effect != what_ran(without, "without")[1]

    def opened(action):
        return captured(ssf.Experiment, "connect", action)

    write("e.toml", given)
    expected = described(ssf.load_experiment(**given))
    assert expected != described(ssf.load_experiment(**without))
    assert described(opened(lambda: ssf_here("run e.toml"))) == expected
    assert described(opened(lambda: ssf_here("run run"))) == expected
    if flag_of(ssf.Experiment, name):
        flags = as_flags(ssf.Experiment, given)
        assert described(opened(lambda: ssf_here("run", *flags))) == expected
        if declarations(ssf.Experiment)[name].stage != Stage.RUN and "seconds" not in given:
            assert described(opened(lambda: ssf_here("upload", *flags))) == expected
    by_command = opened(lambda: ssf_here(record.header.command.removeprefix("ssf ")))
    assert described(by_command) | {"note": ""} == expected | {"note": ""}
    resumed = opened(lambda: ssf_here("run run --resume"))
    assert described(resumed) | {"seed": 0} == expected | {"seed": 0}

    write("s.toml", {"on": "virtual", "fixed": given})
    if name in ("seed", "calibration", "members"):
        with pytest.raises(ssf.InputError, match=f"cannot set `{name}`"):
            ssf.sweep("s.toml", "sweep")
    else:
        point = opened(lambda: ssf.sweep("s.toml", "sweep", workers=1))
        assert described(point) | {"seed": 0} == expected

    if name in declarations(PlanSettings):
        arguments = {key: it for key, it in given.items() if key in declarations(PlanSettings)}
        counted = ssf.Sources(arguments.pop("s1", 1), arguments.pop("s0", 0))
        arguments = {"sources": counted, "start": "clean"} | arguments
        planned = ssf.plan(record.plan.calibration, **arguments)
        assert planned.model_dump_json() == record.plan.model_dump_json()
        assert record.plan.request(None) == ssf.load_record("run").plan.request(None)
        assert {*vars(planned.request(None))} == {*Request.model_fields}


@pytest.mark.parametrize("name", sorted(declarations(ssf.Experiment).keys() - {"out"}))
def test_every_way_gives_the_same_experiment_and_the_setting_has_an_effect(name):
    check_every_way(name)


@pytest.mark.parametrize("way", ["command", "record", "sweep", "resume"])
def test_a_key_that_one_way_drops_is_noticed(way, monkeypatch):
    def dropping(function):
        def without_m(*arguments, **options):
            found = function(*arguments, **options)
            if isinstance(found, ssf.Experiment):
                return found.model_copy(update={"m": None})
            if isinstance(found, dict):
                return {key: it for key, it in found.items() if key != "m"}
            return [] if "--m" in found else found

        return without_m

    owner, function = {
        "command": (settings, "_as_flags"),
        "record": (ssf.Experiment, "changed"),
        "sweep": (measure, "load"),
        "resume": (job, "as_it_ran"),
    }[way]
    monkeypatch.setattr(owner, function, dropping(getattr(owner, function)))
    with pytest.raises(AssertionError):
        check_every_way("m")


@pytest.mark.parametrize("name", sorted(declarations(SimulationSettings)))
def test_every_way_gives_the_same_simulation_and_the_setting_has_an_effect(name):
    def by_library(values):
        arguments = dict(values)
        sources = ssf.Sources(arguments.pop("s1", 1), arguments.pop("s0", 0))
        if "noise" in arguments:
            arguments["noise"] = ssf.read_matrix(arguments["noise"])
        return ssf.simulate(sources=sources, **arguments)

    without, given = example(SimulationSettings, name, SIMULATION_VALUES, SIMULATION)
    assert by_library(given).summary() != by_library(without).summary()
    expected = described(captured(simulate, "run_simulation", lambda: by_library(given)))
    flags = as_flags(SimulationSettings, given)
    by_flags = captured(simulate, "run_simulation", lambda: ssf_here("simulate", *flags))
    assert described(by_flags) == expected
    if name != "seed":
        write("s.toml", {"fixed": given})
        point = captured(measure, "run_simulation", lambda: ssf.sweep("s.toml", "out", workers=1))
        assert described(point, but={"target"}) | {"seed": 0} == expected


@pytest.mark.parametrize(
    ("function", "model", "differing"),
    [(ssf.simulate, SimulationSettings, set()), (ssf.plan, PlanSettings, {"start"})],
)
def test_a_function_has_each_setting_with_its_declared_default(function, model, differing):
    parameters = inspect.signature(function).parameters
    for name in declarations(model).keys() - {"s1", "s0", "sources", "n"} - differing:
        assert (parameters[name].default or None) == (model.model_fields[name].default or None)
