"""What must follow the parser: the Boutiques descriptor, the manual, and a --help that imports little."""

import json
import re
import shlex
import subprocess
import sys
from importlib.metadata import entry_points
from pathlib import Path

import pytest
from boutiques.localExec import LocalExecutor
from boutiques.validator import validate_descriptor

from containers import descriptor
from mrsflow.cli.arguments import settable_actions
from mrsflow.cli.run import build_parser

COMMANDS = {entry.name: entry.module for entry in entry_points(group="console_scripts") if "mrsflow" in entry.name}
LIST_IMPORTS = """
import atexit, importlib, sys
before = set(sys.modules)
atexit.register(lambda: print(*{name.partition(".")[0] for name in set(sys.modules) - before}, file=sys.stderr))
importlib.import_module(sys.argv[1]).main(["--help"])
"""


def test_descriptor_is_current_and_valid():
    written = json.loads(descriptor.FILE.read_text("utf-8"))
    assert written == descriptor.describe(), "The parser has changed; run `make descriptor`."
    validate_descriptor(written)


def test_boutiques_builds_a_call_that_the_parser_reads(tmp_path):
    given = {"bids_dir": "/data/it's here", "out_dir": "out $x", "analysis_level": "participant", "nprocs": 2}
    given |= {"participant_label": ["01", "a b"], "fit_range": [-0.5, 4], "method": ["lcm", "qnet"]}
    given |= {"skip_bids_validation": True, "slurm": True, "sbatch_args": "--time=5", "mem": 1500.5}
    (tmp_path / "call.json").write_text(json.dumps(given))
    executor = LocalExecutor(
        str(descriptor.FILE), str(tmp_path / "call.json"), {"skipDataCollect": True, "sandbox": False}
    )
    command, *arguments = shlex.split(executor.cmd_line[0])
    assert command == "mrsflow"
    read = vars(build_parser().parse_args(arguments))
    assert {name: str(read[name]) if isinstance(read[name], Path) else read[name] for name in given} == given


def test_manual_lists_every_flag():
    listed = set(re.findall(r"--[\w-]+", (Path(__file__).parents[1] / "docs" / "usage.md").read_text("utf-8")))
    flags = {action.option_strings[0] for action in settable_actions(build_parser()) if action.option_strings}
    assert not flags - listed


@pytest.mark.parametrize("command", COMMANDS)
def test_help_imports_only_the_standard_library(command):
    ran = subprocess.run([sys.executable, "-c", LIST_IMPORTS, COMMANDS[command]], capture_output=True, text=True)
    assert ran.stdout.startswith(f"usage: {command}")
    assert set(ran.stderr.split()) - sys.stdlib_module_names == {"mrsflow"}
