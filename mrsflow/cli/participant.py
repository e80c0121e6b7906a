"""The participant level: find the scans, process those that are not finished, and report."""

import argparse
import sys
import tempfile
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from mrsflow.cli.common import DONE, SOME_FAILED, WRONG_CALL, progress
from mrsflow.cli.options import check_folders, read_plugin, read_selection, read_settings
from mrsflow.io.derivatives import prepare_folder
from mrsflow.io.discovery import discover, layout_warnings
from mrsflow.io.nifti import memory_bytes
from mrsflow.reports.pages import write_pages
from mrsflow.workflows.job import Job, release_hash
from mrsflow.workflows.schedule import available_cores, run_jobs


def run_participants(options: argparse.Namespace) -> int:
    check_folders(options)
    settings, plugin = read_settings(options), read_plugin(options.use_plugin)
    bids_dir, out_dir = options.bids_dir.absolute(), options.out_dir.absolute()
    if not options.skip_bids_validation:
        for warning in layout_warnings(bids_dir):
            print(f"Warning: {warning}", file=sys.stderr)
    sources, problems = discover(bids_dir, read_selection(options), settings.derivatives)
    prepare_folder(out_dir)
    with tempfile.TemporaryDirectory(prefix="mrsflow-") as scratch:
        work_dir = (options.work_dir or Path(scratch)).absolute() / f"mrsflow-{release_hash()}"
        jobs = [
            Job(source, bids_dir, out_dir, work_dir, settings, bool(options.work_dir), **plugin) for source in sources
        ]
        try:
            failures = _process(jobs, options.nprocs or available_cores(), options.mem or memory_bytes() / 2**20)
        finally:
            write_pages(out_dir, {job.outputs.participant for job in jobs}, problems)
    _summarise(jobs, failures, problems)
    print(f"Report: {out_dir / 'index.html'}")
    return WRONG_CALL if len(failures) == len(jobs) else SOME_FAILED if failures or problems else DONE


def _process(jobs: Sequence[Job], processes: int, memory_mb: float) -> dict[str, str]:
    """Run what is not finished, and return the reason for each scan that failed."""
    unfinished = [job for job in jobs if not job.outputs.is_finished(job.fingerprint)]
    if len(unfinished) < len(jobs):
        print(
            f"{len(jobs) - len(unfinished)} of {len(jobs)} scans are finished already, with these inputs and options."
        )
    failures = {}
    if unfinished:
        with progress("Scans", len(unfinished)) as show:
            for done, (job, reason) in enumerate(run_jobs(unfinished, processes, memory_mb), 1):
                if reason:
                    job.outputs.record_failure(reason)
                    failures[job.source.stem] = reason
                show(
                    done,
                    f"{job.source.stem}: {'not processed' if reason else job.outputs.read_record()['status']}",
                )
    return failures


def _summarise(jobs: Sequence[Job], failures: dict[str, str], problems: Sequence[str]) -> None:
    records = {job.source.stem: job.outputs.read_record() for job in jobs if job.source.stem not in failures}
    counts = Counter(record["status"] for record in records.values())
    verdicts = ", ".join(f"{counts[status]} {status}" for status in ("pass", "warn", "fail"))
    print(f"Processed {len(records)} of {len(jobs)} scans. Quality: {verdicts}.")
    for stem, record in records.items():
        if record["status"] == "fail":
            print(f"  {stem}: {record['flags'][0]['message']}")
    if failures or problems:
        lines = [*(f"{stem}: {reason}" for stem, reason in sorted(failures.items())), *problems]
        print("Not processed:", *lines, sep="\n  ", file=sys.stderr)
