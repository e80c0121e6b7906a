"""mrsflow's interfaces in a Nipype workflow of your own, which ends in a node of your own.

Run it as ``python own_workflow.py sub-01_svs.nii.gz sub-01_mrsref.nii.gz OUT_DIR``.
"""

import sys
import tempfile
from pathlib import Path

from nipype import Function, Merge, Node, Workflow

from mrsflow import Settings
from mrsflow.interfaces.load import LoadScan
from mrsflow.interfaces.quantify import PrepareBasis, Quantify
from mrsflow.workflows.publish import init_publish_wf
from mrsflow.workflows.scan import init_preprocess_wf


def choline_to_naa(record_file: str) -> str:
    # Nipype runs a Function from its source, so it holds its own imports.
    import json
    from pathlib import Path

    import pandas as pd

    status = json.loads(Path(record_file).read_text("utf-8"))["status"]
    table_file = record_file.removesuffix("desc-qc_metrics.json") + "metabolites.tsv"
    ratios = pd.read_csv(table_file, sep="\t", index_col="metabolite")["ratio_tcr"]
    return f"tCho/tNAA {ratios['tCho'] / ratios['tNAA']:.4f}, quality {status}"


def init_own_wf(scan: Path, reference: Path, out_dir: Path) -> Workflow:
    settings = Settings(methods=("lcm",), fpc="sr")
    load = Node(LoadScan(in_file=str(scan.absolute()), reference_files=[str(reference.absolute())]), "load")
    preprocess = init_preprocess_wf(settings)
    basis = Node(PrepareBasis(), "basis")
    fit = Node(Quantify(method="lcm", fit_range_ppm=list(settings.fit_range_ppm)), "fit")
    results = Node(Merge(1), "results")
    publish = init_publish_wf(out_dir, scan.name.rpartition("_")[0], settings)
    own = Node(Function(["record_file"], ["sentence"], choline_to_naa), "own")

    workflow = Workflow("own_wf")
    workflow.connect(load, "scan_file", preprocess, "inputnode.scan_file")
    workflow.connect(preprocess, "outputnode.scan_file", basis, "scan_file")
    workflow.connect(preprocess, "outputnode.scan_file", fit, "scan_file")
    workflow.connect(basis, "basis_file", fit, "basis_file")
    workflow.connect(fit, "result_file", results, "in1")
    workflow.connect(preprocess, "outputnode.scan_file", publish, "inputnode.scan_file")
    workflow.connect(basis, "basis_file", publish, "inputnode.basis_file")
    workflow.connect(results, "out", publish, "inputnode.result_files")
    workflow.connect(publish, "outputnode.record_file", own, "record_file")
    return workflow


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    own_wf = init_own_wf(*map(Path, sys.argv[1:]))
    with tempfile.TemporaryDirectory() as work_dir:
        own_wf.base_dir = work_dir
        nodes = {node.name: node for node in own_wf.run()}
        print(nodes["own"].result.outputs.sentence)
