"""A testbed for the Self-stabilizing Source Filter on BLE robot swarms, real or simulated.

    with connect("virtual:16") as fleet:
        channel = calibrate(fleet)
        record = run(fleet, plan(channel, sources=Sources(ones=1)), trials=20)
    print(compare(record).verdict)

The names in `__all__` are the public surface. The modules below this one are not.
"""

from ssf_node import VERSION as __version__

from .channel.calibrating import calibrate
from .channel.calibration import Calibration, load_calibration
from .channel.options import NodeOptions
from .errors import BoardError, InputError, SwarmError, SwarmWarning
from .experiment.connecting import connect
from .experiment.demo import demo
from .experiment.job import Experiment, load_experiment, run_experiment
from .experiment.observing import devices, status, watch
from .files.matrix import read_matrix
from .fleet.base import Board, Fleet
from .fleet.flashing import flash
from .fleet.stopping import stop
from .planning.plan import Plan
from .planning.search import plan
from .reference.simulation import Simulation, simulate
from .report.page import report
from .sweep.figures import plot_sweep
from .sweep.running import sweep
from .theory.noise import Reduction, reduce_noise, uniform_noise
from .theory.planner import Prediction, predict
from .theory.problem import Sources
from .trials.record import Record, load_record
from .trials.running import Snapshot, run
from .trials.uploading import upload
from .verdict.comparing import Verdict, compare
from .virtual.scene import Faults, Scene
from .virtual.swarm import MicroPythonSwarm, VirtualSwarm

__all__ = [
    "Board",
    "BoardError",
    "Calibration",
    "Experiment",
    "Faults",
    "Fleet",
    "InputError",
    "MicroPythonSwarm",
    "NodeOptions",
    "Plan",
    "Prediction",
    "Record",
    "Reduction",
    "Scene",
    "Simulation",
    "Snapshot",
    "Sources",
    "SwarmError",
    "SwarmWarning",
    "Verdict",
    "VirtualSwarm",
    "__version__",
    "calibrate",
    "compare",
    "connect",
    "demo",
    "devices",
    "flash",
    "load_calibration",
    "load_experiment",
    "load_record",
    "plan",
    "plot_sweep",
    "predict",
    "read_matrix",
    "reduce_noise",
    "report",
    "run",
    "run_experiment",
    "simulate",
    "status",
    "stop",
    "sweep",
    "uniform_noise",
    "upload",
    "watch",
]
