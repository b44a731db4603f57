"""Time sktensor_fusion beside TensorLy, pyttb and GenTen, from the same start to the same accuracy."""

import argparse
import logging
import os
import warnings
from collections.abc import Callable
from functools import partial
from importlib.metadata import version
from itertools import permutations

from benchmarks import awkward, cp, files, growth, machine, scaling_out, scarce, streaming, systems, thesis
from benchmarks.awkward_terms import term_contests
from benchmarks.harness import Row
from benchmarks.ratings import ratings_scaling


def awkward_table() -> str:
    """Rows are printed as they come, since the whole takes minutes."""
    for line in awkward.report([*awkward.cp_contests(), *term_contests()], arguments.seed, arguments.rows):
        print(line, flush=True)
    return ""


CASES: dict[str, list[Callable[[], Row | str]]] = {
    "dense": [partial(cp.dense_sweep, (300,) * 3, 20), partial(cp.dense_sweep, (64,) * 4, 16)],
    "orders": [partial(cp.dense_sweep, shape, 3) for shape in permutations((64, 4392, 28))],
    "amino": [lambda: cp.amino(arguments.amino)],
    "error": [cp.kinetic, cp.indian_pines, cp.collinear],
    "nonnegative": [partial(cp.nonnegative, seed) for seed in (1, 2, 3)],
    "gaps": [partial(cp.gaps, seed) for seed in range(3)],
    "scarce": [scarce.ten_problems],
    "awkward": [awkward_table],
    "sparse": [cp.sparse_sweep],
    "precision": [machine.precision],
    "threads": [machine.threads, machine.grid_search],
    "startup": [machine.start_up],
    "memory": [machine.memory],
    "growth": [growth.tenfold],
    "ratings": [ratings_scaling],
    "btd": [partial(thesis.block_term_sweeps, *problem) for problem in thesis.BLOCK_PROBLEMS],
    "update": [partial(streaming.paper_experiment, rank) for rank in (2, 4, 6)],
    "stream": [streaming.long_stream],
    "preconditioners": [systems.preconditioners],
    "singular": [partial(systems.singular_values, scale) for scale in (1, 5)],
    "regression": [partial(systems.regression, seed) for seed in range(3)],
    "files": [partial(files.read_entries, digits, is_sorted) for digits in (6, 17) for is_sorted in (True, False)],
    "disk": [scaling_out.from_disk],
    "persisted": [partial(scaling_out.persisted_sweep, chunks) for chunks in (320, (80, -1, -1), "auto")],
    "traffic": [scaling_out.traffic, scaling_out.overhead],
    "pcw": [thesis.symmetric_sizes],
    "tucker": [partial(thesis.tucker_pines, ranks) for ranks in ((5, 5, 5), (20, 20, 10), (60, 60, 20))],
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; all by default")
    parser.add_argument("--amino", metavar="PATH", help="claus.mat of the N-way Toolbox (Andersson and Bro)")
    parser.add_argument("--seed", type=int, default=0, help="the first of the 20 seeds of the awkward problems")
    parser.add_argument("--rows", default="", metavar="REGEX", help="only these awkward rows, as in 'baseline.*CPD'")
    arguments = parser.parse_args()
    chosen = arguments.cases or list(CASES)
    if unknown := set(chosen) - set(CASES):
        parser.error(f"unknown cases: {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore")  # Fits are cut short on purpose.
    logging.disable(logging.WARNING)  # pyttb would spend time logging every evaluation.
    print(
        f"{os.cpu_count()} cores;",
        ", ".join(f"{name} {version(name)}" for name in ("numpy", "tensorly", "pyttb", "pygenten")),
    )
    for case in chosen:
        for measure in CASES[case]:
            print(f"\n{measure()}", flush=True)
