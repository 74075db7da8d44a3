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

    from .channel.calibrate import calibrate
    from .channel.calibration import Calibration, load_calibration
    from .channel.options import NodeOptions
    from .diagnosis.examine import doctor
    from .diagnosis.results import Diagnosis
    from .errors import BoardError, InputError, Reason, SwarmError, SwarmWarning
    from .experiment.connect import connect, halt
    from .experiment.demo import demo
    from .experiment.job import run_experiment
    from .experiment.loading import load_experiment
    from .experiment.settings import Experiment
    from .experiment.status import devices, status, watch
    from .files.matrix import read_matrix
    from .fleet.base import Fleet
    from .fleet.board import Board
    from .fleet.deploy.flash import flash
    from .fleet.deploy.ota import update
    from .fleet.identify import identify, set_name
    from .fleet.install.installer import install
    from .fleet.stop import stop
    from .planning.api import plan
    from .planning.disturbances import Disturbance
    from .planning.plan import Plan
    from .protocols.predict import Prediction, predict
    from .protocols.simulate import Simulation, simulate
    from .records.reader import load_record
    from .records.record import Record
    from .records.table import trial_rows
    from .reports.page import report
    from .snapshot import Snapshot
    from .sweeps.report.figures import plot_sweep
    from .sweeps.result import load_sweep_result
    from .sweeps.run import sweep
    from .theory.noise import Reduction, reduce_noise, uniform_noise
    from .theory.problem import Sources
    from .trials.fetch import fetch
    from .trials.resume import resume
    from .trials.run import run
    from .trials.spare import add_spares
    from .trials.upload import upload
    from .verdict.compare import Verdict, compare
    from .virtual.scene import Faults, Scene
    from .virtual.swarm import MicroPythonSwarm, VirtualSwarm

__all__ = [
    "Board",
    "BoardError",
    "Calibration",
    "Diagnosis",
    "Disturbance",
    "Experiment",
    "Faults",
    "Fleet",
    "InputError",
    "MicroPythonSwarm",
    "NodeOptions",
    "Plan",
    "Prediction",
    "Reason",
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
    "add_spares",
    "calibrate",
    "compare",
    "connect",
    "demo",
    "devices",
    "doctor",
    "fetch",
    "flash",
    "halt",
    "identify",
    "install",
    "load_calibration",
    "load_experiment",
    "load_record",
    "load_sweep_result",
    "plan",
    "plot_sweep",
    "predict",
    "read_matrix",
    "reduce_noise",
    "report",
    "resume",
    "run",
    "run_experiment",
    "set_name",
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
        ".fleet.identify": "identify set_name",
        ".fleet.install.installer": "install",
        ".trials.spare": "add_spares",
        ".diagnosis.examine": "doctor",
        ".diagnosis.results": "Diagnosis",
        ".trials.resume": "resume",
        ".sweeps.result": "load_sweep_result",
        ".channel.calibrate": "calibrate",
        ".channel.calibration": "Calibration load_calibration",
        ".channel.options": "NodeOptions",
        ".errors": "BoardError InputError Reason SwarmError SwarmWarning",
        ".experiment.connect": "connect halt",
        ".experiment.demo": "demo",
        ".experiment.loading": "load_experiment",
        ".experiment.settings": "Experiment",
        ".experiment.job": "run_experiment",
        ".experiment.status": "devices status watch",
        ".files.matrix": "read_matrix",
        ".fleet.base": "Fleet",
        ".fleet.board": "Board",
        ".fleet.deploy.flash": "flash",
        ".fleet.stop": "stop",
        ".fleet.deploy.ota": "update",
        ".planning.plan": "Plan",
        ".planning.api": "plan",
        ".planning.disturbances": "Disturbance",
        ".protocols.simulate": "Simulation simulate",
        ".reports.page": "report",
        ".sweeps.report.figures": "plot_sweep",
        ".sweeps.run": "sweep",
        ".theory.noise": "Reduction reduce_noise uniform_noise",
        ".protocols.predict": "Prediction predict",
        ".theory.problem": "Sources",
        ".records.reader": "load_record",
        ".records.record": "Record",
        ".trials.fetch": "fetch",
        ".records.table": "trial_rows",
        ".snapshot": "Snapshot",
        ".trials.run": "run",
        ".trials.upload": "upload",
        ".verdict.compare": "Verdict compare",
        ".virtual.scene": "Faults Scene",
        ".virtual.swarm": "MicroPythonSwarm VirtualSwarm",
    },
)
