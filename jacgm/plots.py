"""The paper's figures, for any histories. They need Matplotlib, which is imported on first use.

Each function takes `histories`, a mapping from a label to the result of `trace`, draws on `ax` or
on a new figure, and returns the axes. With `methods`, a mapping from the same labels, the
horizontal axis is in wall-clock time units instead of iterations.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jacgm import analysis
from jacgm._results import History
from jacgm.analysis import Costs
from jacgm.methods import Method

__all__ = ["bounds", "errors", "estimates"]

Histories = Mapping[str, History]
Methods = Mapping[str, Method] | None

# The palette of Okabe and Ito, which readers with any colour vision can tell apart; the dashes do
# the same in grey, and show a curve that lies on another.
_COLOURS = ("#777777", "#E69F00", "#56B4E9", "#0072B2", "#D55E00", "#000000", "#009E73", "#CC79A7")
_DASHES = ("-", "-.", "-", "--", "-", "--", "-", (0, (4, 6)))
_PAPER_ORDER = ("FISTA-BT", "AMGS", "FISTA-CP", "MFISTA-CP", "ACGM", "MACGM", "BACGM", "BMACGM")


def errors(
    histories: Histories,
    F_star: float,
    *,
    methods: Methods = None,
    costs: Costs = Costs(),  # noqa: B008
    ax: Any = None,
) -> Any:
    """F(x_k) - F* on a log scale, with a dot on each iteration that precedes an overshoot."""
    ax = _axes(ax, methods, r"$F(x_k) - F^*$", log=True)
    for label, history, clock, style in _curves(histories, methods, costs):
        error = _error(history, F_star)
        ax.plot(clock, error, label=label, **style)
        marked = np.flatnonzero(np.asarray(history.overshoot)[1:])
        # A run of overshoots is one event: x stands still throughout.
        marked = marked[np.diff(marked, prepend=-2) > 1]
        ax.plot(clock[marked], error[marked], "o", color=style["color"], markersize=2.5)
    return _finish(ax)


def estimates(
    histories: Histories,
    Lf: float | None = None,
    *,
    methods: Methods = None,
    costs: Costs = Costs(),  # noqa: B008
    ax: Any = None,
) -> Any:
    """The accepted estimates L_k, as a fraction of `Lf` if that is given."""
    ax = _axes(ax, methods, r"$L_k$" if Lf is None else r"$L_k / L_f$", log=False)
    for label, history, clock, style in _curves(histories, methods, costs):
        ax.plot(clock, np.asarray(history.L) / (Lf or 1), label=label, **style)
    ax.set_ylim(bottom=0)
    return _finish(ax)


def bounds(
    histories: Histories,
    F_star: float,
    delta0: float | Mapping[str, float],
    *,
    methods: Methods = None,
    costs: Costs = Costs(),  # noqa: B008
    ax: Any = None,
) -> Any:
    """F(x_k) - F* in solid lines, under its bound Delta_0 / A_k in dotted ones.

    `delta0` is one number, or one for each label; see `analysis.initial_gap`.
    """
    ax = _axes(ax, methods, r"$F(x_k) - F^*$ (solid), $\Delta_0 / A_k$ (dotted)", log=True)
    for label, history, clock, style in _curves(histories, methods, costs):
        gap = delta0[label] if isinstance(delta0, Mapping) else delta0
        ax.plot(clock, _error(history, F_star), label=label, **style | {"linestyle": "-"})
        ax.plot(clock, analysis.upper_bound(history.guarantee, gap), **style | {"linestyle": ":"})
    return _finish(ax)


def _error(history: History, F_star: float) -> np.ndarray:
    """The error, with gaps where it is lost in the rounding of F."""
    value = np.asarray(history.value)
    error = value.astype(np.float64) - float(F_star)
    return np.where(error > 16 * np.finfo(value.dtype).eps * abs(F_star), error, np.nan)


def _curves(
    histories: Histories, methods: Methods, costs: Costs
) -> Iterator[tuple[str, History, np.ndarray, dict[str, Any]]]:
    # The paper's methods keep their colours from figure to figure.
    order = _PAPER_ORDER if set(histories) <= set(_PAPER_ORDER) else tuple(histories)
    for label, history in histories.items():
        if np.ndim(history.value) != 1:
            raise ValueError(f"histories[{label!r}] is a batch; pick one instance of it")
        clock: np.ndarray = np.arange(len(history.value))
        if methods is not None:
            clock = analysis.wall_clock(history, methods[label], costs)
        place = order.index(label) % len(_COLOURS)
        style = {"color": _COLOURS[place], "linestyle": _DASHES[place], "linewidth": 1.2}
        yield label, history, clock, style


def _axes(ax: Any, methods: Methods, quantity: str, log: bool) -> Any:
    if ax is None:
        try:
            from matplotlib import pyplot
        except ImportError:
            raise ImportError(
                "jacgm.plots needs Matplotlib: install jacgm's extra 'plots'"
            ) from None
        ax = pyplot.subplots(figsize=(5.5, 3.8), layout="constrained")[1]
    ax.set_xlabel("iteration" if methods is None else "wall-clock time units")
    ax.set(ylabel=quantity, yscale="log" if log else "linear")
    return ax


def _finish(ax: Any) -> Any:
    ax.margins(x=0)
    ax.grid(color="0.92")
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, fontsize="small")
    return ax
