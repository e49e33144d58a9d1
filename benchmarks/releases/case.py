"""What a case is."""

from collections.abc import Callable
from typing import Any, NamedTuple

FLOAT32, FLOAT64, MIXED = "float32", "float64", "float32 in 64-bit mode"


class Case(NamedTuple):
    """One computation, written so that any release can try it.

    Attributes:
        title: results are cached under it, so a case that changes needs a new title.
        precision: `FLOAT32`, `FLOAT64` or `MIXED`. A `MIXED` case casts its own data.
        build: prepares the data, and returns the call to time. That call takes no arguments, and
            returns a `Solution`, which may be a batch, or an array such as a derivative.
        exact: computes the right x, or the right array, without jacgm. If there is none, a
            release that returned an answer is taken to have been right.
        devices: how many CPU devices it needs.
    """

    title: str
    precision: str
    build: Callable[[], Callable[[], Any]]
    exact: Callable[[], Any] | None = None
    devices: int = 1

    @property
    def name(self):
        return f"{self.title}, {self.precision}"
