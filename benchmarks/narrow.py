"""The ratios that lie within the machine's noise of their targets, from many more runs.

    python benchmarks/narrow.py [--scratch FOLDER]

Needs what compare.py needs, and shares its stores. Rewrites one table in docs/performance.md.
"""

import argparse
import contextlib
import tempfile
from pathlib import Path

import contenders as c
import numpy as np
from compare import CASES, judged, prepare
from harness import own_process, publish

ROUNDS = 16
VARIANTS = {
    "auto": {},
    "forced M-IHS": {"method": "mihs"},
    "two workers": {"workers": 2},
    "32 targets": {"b": "b32"},
    "GCV": {"lam": "gcv"},
    "its lam": {},  # `measure` gives it the lam that GCV chose
}
RATIOS = {
    CASES[1]: [("auto", "forced M-IHS", 1.15), ("two workers", "auto", 1.3)],
    CASES[2]: [("32 targets", "auto", 3)],
    CASES[5]: [("GCV", "its lam", 1.5), ("32 targets", "auto", 3)],
}


def measure(store, case, names):
    """The seconds of each run. The order is reversed in every other round."""
    seconds = {name: [] for name in names}
    options = {name: {"lam": case.lam} | VARIANTS[name] for name in names}
    with contextlib.ExitStack() as stack:
        processes = {name: stack.enter_context(own_process()) for name in names}
        for turn in range(ROUNDS):
            for name in names[:: (-1) ** turn]:
                run = processes[name].submit(c.run, c.ours, str(store), **options[name]).result()
                if name == "GCV":
                    options["its lam"]["lam"] = run["lam"]
                seconds[name].append(run["seconds"])
                print(f"{case.title}: {name} {run['seconds']:.2f} s", flush=True)
    return seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--scratch", type=Path, help="keep the stores here, and reuse them")
    args, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as temporary:
        for case, ratios in RATIOS.items():
            store, _ = prepare(args.scratch or Path(temporary), case, 1)
            names = [name for name in VARIANTS if any(name in ratio for ratio in ratios)]
            seconds = measure(store, case, names)
            for top, bottom, target in ratios:
                values = [pick(seconds[top]) / pick(seconds[bottom]) for pick in (min, np.median)]
                cells = [judged(value, target, least=False) for value in values]
                rows.append([case.title, f"{top} over {bottom}", f"≤ {target:g}×", *cells])
    publish("performance.md", "narrow", ["problem", "ratio", "target", "bests", "medians"], rows)


if __name__ == "__main__":
    main()
