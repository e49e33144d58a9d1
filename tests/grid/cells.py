"""The factors of the grid, and the combinations of them that cannot exist."""

from typing import NamedTuple

from tests.grid.losses import LOSSES, PLAIN, WITH_GRAM
from tests.grid.penalties import BY_DUAL, ON_MATRICES, PENALTIES, WITH_WORKING_SETS
from tests.grid.transformations import TRANSFORMATIONS


class Cell(NamedTuple):
    """One level of each factor.

    `staging` says whether `jit` wraps the transformation, and `varied` which input is mapped or
    differentiated.
    """

    route: str
    precision: str
    transformation: str
    staging: str
    loss: str
    penalty: str
    intercept: str
    varied: str

    def __str__(self):
        return "-".join(self)


LEVELS = Cell(
    route=("few", "many", "gram", "working_set", "sparse", "operator", "dual", "gradient", "path"),
    precision=("float32", "float32_x64", "float64"),
    transformation=tuple(TRANSFORMATIONS),
    staging=("jit", "eager"),
    loss=tuple(LOSSES),
    penalty=tuple(PENALTIES),
    intercept=("origin", "intercept"),
    varied=("weight", "target", "matrix"),
)
BEYOND_BCOO = ("export_symbolic", "explicit_mesh_grad")


def has_matrix_x(cell):
    return cell.loss == "Multinomial" or cell.penalty in ON_MATRICES


def has_known_solution(cell):
    """Multinomial ignores a shift of all classes, so only these penalties make x unique."""
    return cell.loss != "Multinomial" or cell.penalty in ("Ridge", "L21", "Nuclear")


def ruled_out(cell):
    """Why there is no such cell, or None if there is."""
    route, _, transformation, staging, loss, penalty, intercept, varied = cell
    if route == "gram" and (loss not in WITH_GRAM or has_matrix_x(cell)):
        return "a Gram matrix is for least squares with one target"
    if route == "working_set" and penalty not in WITH_WORKING_SETS:
        return "a working set needs a penalty that holds rows of x at 0"
    if route == "working_set" and loss == "Quadratic":
        return "a working set needs a linear model"
    if route == "dual" and penalty not in BY_DUAL:
        return "this prox has a closed form"
    if route == "few" and penalty in BY_DUAL:
        return "that is the route 'dual'"
    if loss == "Quadratic" and intercept == "intercept":
        return "Quadratic takes no intercept"
    if penalty == "NonNegative" and (varied == "weight" or route == "path"):
        return "NonNegative has no weight"
    if route == "sparse" and loss in PLAIN and transformation in BEYOND_BCOO:
        return "JAX's own product with a BCOO fails there"
    if loss == "ref" and transformation in ("hessian", "jacfwd_jacfwd"):
        return "x has no second derivative if f has a ref"
    if staging == "eager" and transformation.startswith("export"):
        return "what is exported is always under jit"
    if staging == "eager" and not has_known_solution(cell):
        return "outside jit a cell must run, and this one has no one solution to compare with"
    return None
