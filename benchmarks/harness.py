"""What the benchmarks share: measuring in a process of its own, and writing into the docs."""

import multiprocessing
import re
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest.mock import patch

import numpy as np

import mihs_dask as mihs

DOCS = Path(__file__).parent.parent / "docs"


def relative(found, expected):
    return float(np.linalg.norm(found - expected) / np.linalg.norm(expected))


def own_process(checkout=None):
    """With a checkout, the process imports the package from there."""
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    with patch.object(sys, "path", [str(checkout)] * bool(checkout) + sys.path):
        pool.submit(int).result()  # it starts now, and takes this process's path
    return pool


def isolated(function, *arguments, **options):
    with own_process() as pool:
        return pool.submit(function, *arguments, **options).result()


def resident(field="VmRSS"):
    """Bytes in memory (Linux only); with "VmHWM", the most since `reset_peak`."""
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def reset_peak():
    Path("/proc/self/clear_refs").write_text("5")
    return resident()


def received_bytes(interface):
    return int(re.search(rf"\b{interface}:\s*(\d+)", Path("/proc/net/dev").read_text())[1])


def warm_up(scheduler=None):
    """Load the compiled kernels and start BLAS, which a process does once."""
    A = np.random.default_rng(0).standard_normal((20_000, 300))
    for method in ("direct", "mihs"):
        mihs.solve(A[:, :110], A[:, 0], method=method, tol=0.01, scheduler=scheduler)
    A.T @ A


def measured(function, *arguments, **options):
    """The result, the seconds, and the bytes added to this process at the peak."""
    before, began = reset_peak(), time.perf_counter()
    result = function(*arguments, **options)
    return result, time.perf_counter() - began, resident("VmHWM") - before


def take_turns(entrants, rounds=3):
    """Call each in turn. Returns the median seconds and the last result, by name."""
    seconds, results = {name: [] for name in entrants}, {}
    for _ in range(rounds):
        for name, function in entrants.items():
            results.pop(name, None)
            began = time.perf_counter()
            results[name] = function()
            seconds[name].append(time.perf_counter() - began)
    return {name: float(np.median(found)) for name, found in seconds.items()}, results


def run_chosen(*trials):
    """Those named on the command line, or all."""
    for trial in trials:
        if trial.__name__ in (sys.argv[1:] or [trial.__name__]):
            trial()


def show(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    table = "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
    print(table, end="\n\n", flush=True)
    return table


def publish(page, name, header, rows):
    """Print a table, and put it between the page's two marks of that name."""
    table = show(header, rows)
    path, start, end = DOCS / page, f"<!-- {name} -->", f"<!-- end of {name} -->"
    before, rest = path.read_text().split(start)
    path.write_text(f"{before}{start}\n{table}\n{end}{rest.split(end)[1]}")
