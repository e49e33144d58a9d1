"""The three forms of generalized ACGM, and the classical methods that they contain."""

from jacgm.methods._base import Method
from jacgm.methods._border import BorderACGM
from jacgm.methods._estimate_sequence import EstimateSequenceACGM
from jacgm.methods._extrapolated import ACGM
from jacgm.methods._family import (
    amgs,
    fgm,
    fgm_line_search,
    fista,
    fista_bt,
    fista_cp,
    ista,
    mfista,
    robust_fista,
    scapg,
)

__all__ = [
    "ACGM",
    "BorderACGM",
    "EstimateSequenceACGM",
    "Method",
    "amgs",
    "fgm",
    "fgm_line_search",
    "fista",
    "fista_bt",
    "fista_cp",
    "ista",
    "mfista",
    "robust_fista",
    "scapg",
]
