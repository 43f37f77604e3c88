"""Run the benchmarks on one thread, and rewrite their tables and plots in docs/."""

import os

os.environ["OMP_NUM_THREADS"] = "1"  # before numpy loads

import argparse
import importlib
import warnings

SYNTHETIC = "scaling", "peers", "soak", "cluster", "questions", "optimum", "interfaces"
OF_THE_FILTERS = "loop", "one_pass", "self_tuning", "smoothing", "race", "outputs"
PARTS = *SYNTHETIC, *OF_THE_FILTERS, "tables", "streams", "plants"

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="part", help=f"of {', '.join(PARTS)}")
    default = PARTS if "TNKALMAN_DATA" in os.environ else SYNTHETIC
    parts = parser.parse_args().parts or default
    if unknown := set(parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()}")
    warnings.filterwarnings("ignore", ".*looks? like (an outlier|outliers)")
    for part in parts:
        importlib.import_module(part).main()
