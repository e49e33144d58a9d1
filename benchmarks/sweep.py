"""How often the defaults find answers that are known: python -m benchmarks.sweep."""

import argparse
from typing import NamedTuple

from benchmarks import planted, solves
from benchmarks.regression import ACCURACY, Regression

SLACK = 30  # x is right within this many times tol


class Trial(NamedTuple):
    problem: Regression
    form: str
    result: solves.Result
    error: float  # of x, which counts only where x is unique
    excess: float  # of F
    verdict: str  # "right", "false" or "failed"

    def __str__(self):
        problem = self.problem
        error = f"error {self.error:.1e}" if problem.unique else "not unique"
        note = ", delicate" if problem.unique and planted.delicate(problem) else ""
        facts = f"{self.result}, {error}, excess {self.excess:.1e}{note}"
        return f"{self.verdict}: {problem.name} {self.form}: {facts}"


def is_right(problem, x):
    """Whether F is near its minimum, and x near the minimiser if that is unique."""
    is_near = not problem.unique or problem.error(x) <= SLACK * planted.TOL[problem.precision]
    return is_near and problem.excess(x) <= ACCURACY[problem.precision]


def judge(problem, form):
    result = solves.solve(problem, form)
    error, excess = problem.error(result.x), problem.excess(result.x)
    verdict = result.verdict(is_right(problem, result.x))
    return Trial(problem, form, result, error, excess, verdict)


def problems(family="small", precision="float64", limit=None, match=""):
    """The first `limit` problems whose "kind:penalty:intercept" (or ":origin") has `match`."""

    def label(cell):
        return f"{cell.kind}:{cell.penalty}:{'intercept' if cell.intercept else 'origin'}"

    indices = range(planted.FAMILIES[family][0])
    chosen = [i for i in indices if match in label(planted.cell(family, i))][:limit]
    return (planted.build(f"{family}/{precision}/{i}") for i in chosen)


def quick(form, precision, match="least_squares:l1:intercept", limit=100):
    """The trials of a slice of the small family. The default slice compiles one program."""
    return [judge(problem, form) for problem in problems("small", precision, limit, match)]


def main():
    from benchmarks import harness  # it switches on float64, which importers may not want

    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--family", nargs="+", choices=planted.FAMILIES, default=list(planted.FAMILIES))
    add("--match", default="", help="text in kind:penalty:intercept, such as poisson:l1")
    add("--limit", type=int, metavar="N", help="only N problems of each family and precision")
    solves.add_filters(parser)
    args = parser.parse_args()
    harness.describe()
    rows = []
    for family, precision in planted.LIMITS:
        if family not in args.family or precision not in args.precision:
            continue
        verdicts, uncertified = {form: [] for form in args.form}, 0
        for problem in problems(family, precision, args.limit, args.match):
            uncertified += not problem.certificate
            for form in args.form:
                trial = judge(problem, form)
                verdicts[form].append(trial.verdict)
                if args.verbose and trial.verdict != "right":
                    print(trial, flush=True)
        for form, found in verdicts.items():
            rows.append((family, precision, form, *solves.shares(found), uncertified))
    header = "problems", "solved", "false successes", "honest failures", "uncertified answers"
    harness.table(("family", "precision", "form", *header), rows)


if __name__ == "__main__":
    main()
