"""Regenerates the figures in docs/benchmarks/: `python benchmarks/run.py [section ...]`."""

import argparse
import importlib
import os
import re
import sys
import time
from pathlib import Path

ROOT = Path(__file__).parent.parent
PAGES = sorted((ROOT / "docs" / "benchmarks").glob("*.md"))
sys.path.append(str(ROOT / "tests"))
# Trials fill the cores, and timings should not depend on how many there are.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MPLBACKEND="agg")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help="such as accuracy.gaps; by default all")
    parser.add_argument("--scale", type=float, help="multiply the trials, and only print")
    parser.add_argument("--measured", metavar="DIR", help="the folder of counts from hardware")
    arguments = parser.parse_args()
    if arguments.measured:
        os.environ["MEASURED"] = arguments.measured
    importlib.import_module("harness").SCALE = arguments.scale or 1.0
    every = re.findall(r"<!-- (\w+\.\w+) -->", "".join(page.read_text() for page in PAGES))
    for section in arguments.sections or every:
        module, function = section.split(".")
        if section == "fitting.hardware" and not (arguments.sections or arguments.measured):
            continue
        start = time.perf_counter()
        text = getattr(importlib.import_module(module), function)()
        print(f"\n{section} ({time.perf_counter() - start:.0f} s)\n{text}", flush=True)
        for page in () if arguments.scale else PAGES:
            before, mark, rest = page.read_text().partition(f"<!-- {section} -->")
            after = rest.partition("<!-- end -->")[2]
            if mark:
                page.write_text(f"{before}{mark}\n{text}\n<!-- end -->{after}")


if __name__ == "__main__":
    main()
