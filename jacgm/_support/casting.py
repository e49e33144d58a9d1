"""Warn where the cast to float32 erases what a column of data says, as it does to timestamps."""

import inspect
import traceback
import warnings
from typing import Any

import numpy as np

from jacgm._support.arrays import SINGLE_EPS

# A column that spans fewer rounding errors than this is left with a few distinct values. That moves
# its coefficient by more than the default tolerance, or lets it pass for a constant.
_LEAST_SPAN = 32
# One that spans less than this share of its size is a constant that float64 has rounded.
_CONSTANT = 2.0**-40
# So many rows rule out most columns, for less than a pass over the data costs.
_SAMPLED_ROWS = 16


def warn_of_erased_columns(values: Any, name: str, labels: Any = None) -> None:
    """Check a vector or a matrix on the host that is about to be cast from float64 to float32."""
    if not isinstance(values, np.ndarray) or values.dtype != np.float64:
        return
    if values.ndim not in (1, 2) or not values.size:
        return
    table = np.asarray(values).reshape(len(values), -1)
    most = _LEAST_SPAN * SINGLE_EPS
    suspects = np.flatnonzero(_relative_spans(table[:: len(table) // _SAMPLED_ROWS + 1]) < most)
    spans = _relative_spans(table[:, suspects])
    erased = suspects[(spans > _CONSTANT) & (spans < most)]
    if not len(erased):
        return
    first = int(erased[0])
    if values.ndim == 2:
        name = f"column {first if labels is None else labels[first]!r} of {name}"
    others = f", and so do {len(erased) - 1} more columns" if len(erased) > 1 else ""
    warnings.warn(
        f"{name} varies by only {np.ptp(table[:, first]):.3g} around {table[0, first]:.3g}"
        f"{others}. The cast to float32 erases much of that. Centre it first, or use float64",
        stacklevel=_callers_level(),
    )


def _callers_level() -> int:
    """The `stacklevel` of the nearest caller outside jacgm and JAX."""
    frames = traceback.walk_stack(inspect.currentframe())
    packages = [frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in frames]
    return next((k for k, name in enumerate(packages) if name not in ("jacgm", "jax")), 1)


def _relative_spans(table: np.ndarray) -> np.ndarray:
    """The range of each column over its size; NaN for a column of zeros."""
    low, high = table.min(0, initial=np.inf), table.max(0, initial=-np.inf)
    with np.errstate(invalid="ignore"):
        return (high - low) / np.maximum(-low, high)
