"""Writes a zip file for a bug report: results, versions and the log, but never the swarm key."""

import json
import zipfile
from pathlib import Path

from ssf_swarm.files.output import HOST_LOG, replacing

from .host import versions
from .results import Diagnosis


def write_bundle(found: Diagnosis, folder: Path) -> Path:
    path = folder / "doctor.zip"
    with replacing(path) as scratch, zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED) as bundle:
        bundle.writestr("results.json", json.dumps(found.summary(), indent=1))
        bundle.writestr("versions.json", json.dumps(versions(), indent=1))
        if found.channel:
            bundle.writestr("calibration.json", found.channel.model_dump_json())
        for log in folder.glob(f"{HOST_LOG}*"):
            bundle.write(log, log.name)
    return path
