"""LCModel as a peer, run just as ``--method lcmodel`` runs it."""

import resource
import shutil
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path

from mrsflow.quantify import lcmodel
from mrsflow.settings import DEFAULT_RANGE_PPM

AVAILABLE = shutil.which("lcmodel") is not None


def children_cpu_s():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def fit_lcmodel(scan, basis, ppm_range=DEFAULT_RANGE_PPM):
    """Its result, with the executable's own CPU time in ``details["CpuSeconds"]``."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        lcmodel.write_input(folder, scan, basis, ppm_range)
        before_s = children_cpu_s()
        with (folder / lcmodel.CONTROL_FILE).open() as control:
            subprocess.run(["lcmodel"], stdin=control, cwd=folder, check=True, capture_output=True)
        details = {"CpuSeconds": children_cpu_s() - before_s}
        return replace(lcmodel.read_result(folder / lcmodel.COORD_FILE, scan, basis, ppm_range), details=details)
