"""Whether a result is right, and how it changed since a release."""

import functools

import numpy as np

from benchmarks.releases.case import FLOAT32, FLOAT64, MIXED

# Two answers differ if x does by ten of the loosest default tolerances, or F beyond its rounding.
X_APART = {FLOAT32: 1e-1, MIXED: 1e-1, FLOAT64: 1e-4}
F_APART = {FLOAT32: 1e-4, MIXED: 1e-4, FLOAT64: 1e-8}
# An answer is wrong if it is this far from the exact one, which has no error of its own.
X_WRONG = {FLOAT32: 1e-2, MIXED: 1e-2, FLOAT64: 1e-4}


def distance(x, reference):
    return np.linalg.norm(np.subtract(x, reference)) / (np.linalg.norm(reference) or 1)


@functools.cache
def exact(case):
    return np.ravel(case.exact())


def is_solved(row):
    return row["status"] == "CONVERGED"


def fault(case, row):
    """What is wrong with a result, or None if nothing is known to be."""
    if not is_solved(row):
        return row["status"]
    if case.exact and (error := distance(row["x"], exact(case))) > X_WRONG[case.precision]:
        return f"off the exact answer by {error:.0e}"
    return None


def changes(case, then, now):
    """Pairs of a list's name and a remark, for a case that was solved `then`."""
    if old_fault := fault(case, then):  # a wrong number is no promise
        if not fault(case, now):
            yield "corrected", f"was {old_fault}"
        return
    if new_fault := fault(case, now):
        yield "differs" if is_solved(now) else "fails", new_fault
        return
    if not case.exact:
        yield from drift(case, then, now)
    if now["seconds"] > 2 * then["seconds"]:
        yield "slower", f"{then['seconds'] * 1e3:.1f} to {now['seconds'] * 1e3:.1f} ms"


def drift(case, then, now):
    """Compare two answers where the exact one is unknown. The one with the lower F is right."""
    apart = distance(now["x"], then["x"])
    rise = (now["value"] - then["value"]) / max(abs(then["value"]), 1) if "value" in now else 0
    if apart > X_APART[case.precision] or abs(rise) > F_APART[case.precision]:
        yield "corrected" if rise < 0 else "differs", f"x by {apart:.0e}, F by {rise:.0e}"
