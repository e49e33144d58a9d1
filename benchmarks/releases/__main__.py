"""Run one set of cases on each release and on the checkout: python -m benchmarks.releases."""

import argparse
import statistics
import sys
from pathlib import Path

from benchmarks.releases.cases import CASES
from benchmarks.releases.judging import changes, fault, is_solved
from benchmarks.releases.running import CHECKOUT, results

RELEASES = ("b613f1c", "0ffb53b", "1ff2783")


def compare(commit, then, now):
    """Print what changed since a release, and return whether anything broke."""
    lists = {"fails": [], "differs": [], "corrected": [], "slower": []}
    for name in filter(lambda name: is_solved(then[name]), now):
        for kind, remark in changes(CASES[name], then[name], now[name]):
            lists[kind].append(f"{name}: {remark}")
    # These were not compared, and a busy machine may be the only reason.
    lists["hung or crashed then"] = [name for name in now if then[name].get("cut short")]
    right = [name for name in now if not fault(CASES[name], then[name])]
    ratios = [now[k]["seconds"] / then[k]["seconds"] for k in right if is_solved(now[k])]
    pace = f", now in {statistics.geometric_mean(ratios):.2f} of its time" if ratios else ""
    print(f"\n{commit} solved {len(right)} of {len(now)}{pace}")
    for kind, lines in lists.items():
        print(f"{kind}: {len(lines)}", *lines, sep="\n  ")
    return bool(lists["fails"] or lists["differs"])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--match", default="", help="only cases whose name has this text")
    parser.add_argument("--cache", type=Path, metavar="FOLDER", help="keep each case's results")
    parser.add_argument(
        "--limit", type=float, default=300, metavar="SECONDS", help="for one case (default: 300)"
    )
    args = parser.parse_args()
    if not (names := [name for name in CASES if args.match in name]):
        parser.error(f"no case has {args.match!r} in its name")
    past = {commit: results(commit, names, args.limit, args.cache) for commit in RELEASES}
    now = results(CHECKOUT, names, args.limit, args.cache)
    broken = [compare(commit, then, now) for commit, then in past.items()]
    unsolved = [f"{name}: {why}" for name in now if (why := fault(CASES[name], now[name]))]
    print(f"\nThe checkout solves {len(now) - len(unsolved)} of {len(now)}", *unsolved, sep="\n  ")
    return int(any(broken))


if __name__ == "__main__":
    sys.exit(main())
