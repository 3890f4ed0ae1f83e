"""Run the benchmarks, and write their tables into the docs."""

import argparse
import importlib
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import DOCS, table_row

#: Each name is a marked table in a page, and the function that yields its lines.
SUITE = {
    "sketch": "sketching.compress_and_svd",
    "compress": "compressing.workload_G",
    "ratios": "compressing.ratios",
    "learned": "learned.meshes",
    "sparse-rows": "compressing.sparse_rows",
    "solve": "solving.against_lsqr",
    "in-memory": "solving.in_memory",
    "model-errors": "model_errors.model_errors",
    "products": "products.products",
    "starting": "starting.starting",
    "scaling": "scaling.scaling",
    "elastic": "elastic.elastic",
    "far-storage": "far_storage.far_storage",
    "voronin": "papers.voronin",
    "xiang-zou": "papers.xiang_zou",
    "kernels": "surveys.kernels",
    "scattered": "airborne.against_rows",
    "simpeg": "surveys.against_simpeg",
    "joint": "joint.joint",
    "australia": "tomography.australia",
    "luiken": "sparsity.luiken",
    "solvers": "methods.solvers",
    "others": "methods.others",
}
#: These take minutes to an hour each, so they run only when they are named.
BIG = {
    "plans": "plans.plans",
    "plans-memory": "plans.memory_on_t_plus",
    "terabyte": "terabyte.terabyte",
    "from-disk": "from_disk.from_disk",
    "paper-width": "wide.paper_width",
    "chaos": "chaos.chaos",
    "real-surveys": "real_surveys.real_surveys",
    "lightning-creek": "airborne.lightning_creek",
    "osborne": "airborne.osborne",
    "born": "born.at_the_papers_size",
    "rps": "methods.rps_against_lsrn",
    "variation": "variation.total_variation",
}


def run_here(name, folder):
    module, function = {**SUITE, **BIG}[name].split(".")
    rows = ["| work | terasolve | beside | result | target |", "|---|---|---|---|---|"]
    for line in getattr(importlib.import_module(f"benchmarks.{module}"), function)(folder):
        print(table_row(line), flush=True)
        if line.heading:
            rows[0] = table_row(line)
        else:
            rows.append(table_row(line))
    pattern = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in DOCS.glob("*.md"):
        page.write_text(pattern.sub(lambda m: "\n".join([m[1], *rows, "", m[2]]), page.read_text()))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join({**SUITE, **BIG})}")
    parser.add_argument("--folder", type=Path, help="keep the generated matrices here")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - {*SUITE, *BIG}:
        parser.error(f"no benchmark named {', '.join(unknown)}")
    if arguments.here:
        run_here(arguments.names[0], arguments.folder)
        return
    # Let OpenBLAS choose its own kernels, for the peers and for us.
    environment = {k: v for k, v in os.environ.items() if not k.startswith("OPENBLAS_")}
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.folder or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        # A process each, so that none inherits another's memory.
        for name in arguments.names or SUITE:
            command = [sys.executable, "-m", "benchmarks", name, "--here", "--folder", folder]
            subprocess.run(command, env=environment, check=True)


if __name__ == "__main__":
    main()
