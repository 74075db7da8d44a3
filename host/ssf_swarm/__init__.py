"""A testbed for the Self-stabilizing Source Filter on BLE robot swarms, real or simulated.

    with connect("virtual:16") as fleet:
        channel = calibrate(fleet)
        record = run(fleet, plan(channel, sources=Sources(ones=1)), trials=20)
    print(compare(record).verdict)

The names in `__all__` are the public surface. The modules below this one are not.
Each is imported when it is first used, since numpy, scipy and bleak take a second to load.
"""

from . import _lazy

TYPE_CHECKING = False  # Not from `typing`, which a file in the current folder could shadow.
if TYPE_CHECKING:
    from ssf_node import VERSION as __version__

    from .channel.calibrating import calibrate
    from .channel.calibration import Calibration, load_calibration
    from .channel.options import NodeOptions
    from .errors import BoardError, InputError, SwarmError, SwarmWarning
    from .experiment.connecting import connect, halt
    from .experiment.demo import demo
    from .experiment.file import Experiment, load_experiment
    from .experiment.job import run_experiment
    from .experiment.observing import devices, status, watch
    from .files.matrix import read_matrix
    from .fleet.base import Board, Fleet
    from .fleet.flashing import flash
    from .fleet.stopping import stop
    from .fleet.updating import update
    from .planning.asking import plan
    from .planning.disturbances import Disturbance
    from .planning.plan import Plan
    from .protocols.predicting import Prediction, predict
    from .protocols.simulating import Simulation, simulate
    from .report.page import report
    from .sweep.figures import plot_sweep
    from .sweep.running import sweep
    from .theory.noise import Reduction, reduce_noise, uniform_noise
    from .theory.problem import Sources
    from .trials.reading import load_record
    from .trials.record import Record
    from .trials.running import run
    from .trials.salvage import fetch
    from .trials.table import trial_rows
    from .trials.uploading import upload
    from .trials.watching import Snapshot
    from .verdict.comparing import Verdict, compare
    from .virtual.scene import Faults, Scene
    from .virtual.swarm import MicroPythonSwarm, VirtualSwarm

__all__ = [
    "Board",
    "BoardError",
    "Calibration",
    "Disturbance",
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
    "fetch",
    "flash",
    "halt",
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
    "trial_rows",
    "uniform_noise",
    "update",
    "upload",
    "watch",
]

_lazy.install(
    __name__,
    {
        ".channel.calibrating": "calibrate",
        ".channel.calibration": "Calibration load_calibration",
        ".channel.options": "NodeOptions",
        ".errors": "BoardError InputError SwarmError SwarmWarning",
        ".experiment.connecting": "connect halt",
        ".experiment.demo": "demo",
        ".experiment.file": "Experiment load_experiment",
        ".experiment.job": "run_experiment",
        ".experiment.observing": "devices status watch",
        ".files.matrix": "read_matrix",
        ".fleet.base": "Board Fleet",
        ".fleet.flashing": "flash",
        ".fleet.stopping": "stop",
        ".fleet.updating": "update",
        ".planning.plan": "Plan",
        ".planning.asking": "plan",
        ".planning.disturbances": "Disturbance",
        ".protocols.simulating": "Simulation simulate",
        ".report.page": "report",
        ".sweep.figures": "plot_sweep",
        ".sweep.running": "sweep",
        ".theory.noise": "Reduction reduce_noise uniform_noise",
        ".protocols.predicting": "Prediction predict",
        ".theory.problem": "Sources",
        ".trials.reading": "load_record",
        ".trials.record": "Record",
        ".trials.salvage": "fetch",
        ".trials.table": "trial_rows",
        ".trials.watching": "Snapshot",
        ".trials.running": "run",
        ".trials.uploading": "upload",
        ".verdict.comparing": "Verdict compare",
        ".virtual.scene": "Faults Scene",
        ".virtual.swarm": "MicroPythonSwarm VirtualSwarm",
    },
)
