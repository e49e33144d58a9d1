"""Run one grid on each release and on the checkout: python -m benchmarks.releases."""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

RELEASES = ("b613f1c", "0ffb53b")
ROOT, GRID = Path(__file__).parents[2], Path(__file__).with_name("grid.py")
# Two answers differ if x does by ten of the loosest default tolerances, or F beyond its rounding.
X_APART, F_APART = {"float32": 1e-1, "float64": 1e-4}, {"float32": 1e-4, "float64": 1e-8}


def results(folder, match):
    """The grid's results with the jacgm in `folder`."""
    lines = subprocess.check_output([sys.executable, GRID, folder, match], cwd=folder, text=True)
    return {row["name"]: row for row in map(json.loads, lines.splitlines())}


def released(commit, match, cache):
    path = cache and cache / f"{commit}{match}.json"
    if path and path.exists():
        return json.loads(path.read_text())
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "jacgm"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        found = results(folder, match)
    if path:
        cache.mkdir(exist_ok=True)
        path.write_text(json.dumps(found))
    return found


def changes(then, now):
    """Pairs of a list's name and a remark, for a case that converged `then`."""
    if now["status"] != "CONVERGED":
        yield "fails", now["status"]
        return
    apart = np.linalg.norm(np.subtract(now["x"], then["x"])) / (np.linalg.norm(then["x"]) or 1)
    rise = (now["value"] - then["value"]) / max(abs(then["value"]), 1)
    if apart > X_APART[now["precision"]] or abs(rise) > F_APART[now["precision"]]:
        yield "corrected" if rise < 0 else "differs", f"x by {apart:.0e}, F by {rise:.0e}"
    if now["seconds"] > 2 * then["seconds"]:
        yield "slower", f"{then['seconds'] * 1e3:.1f} to {now['seconds'] * 1e3:.1f} ms"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--match", default="", help="only cases whose name has this text")
    parser.add_argument("--cache", type=Path, metavar="FOLDER", help="keep the releases' results")
    args = parser.parse_args()
    past = {commit: released(commit, args.match, args.cache) for commit in RELEASES}
    now, broken = results(ROOT, args.match), False
    for commit, then in past.items():
        solved = [name for name in now if then[name]["status"] == "CONVERGED"]
        lists = {"fails": [], "differs": [], "corrected": [], "slower": []}
        for name in solved:
            for kind, remark in changes(then[name], now[name]):
                lists[kind].append(f"{name}: {remark}")
        ratio = np.exp(np.mean([np.log(now[k]["seconds"] / then[k]["seconds"]) for k in solved]))
        print(f"\n{commit} solved {len(solved)} of {len(now)}, now in {ratio:.2f} of its time")
        for kind, lines in lists.items():
            print(f"{kind}: {len(lines)}", *lines, sep="\n  ")
        broken |= bool(lists["fails"] or lists["differs"])
    unsolved = [f"{k}: {row['status']}" for k, row in now.items() if row["status"] != "CONVERGED"]
    print(f"\nThe checkout solves {len(now) - len(unsolved)} of {len(now)}", *unsolved, sep="\n  ")
    return int(broken)


if __name__ == "__main__":
    sys.exit(main())
