"""A tqdm bar, fed from inside a compiled solve. Nothing here is traced unless it is asked for."""

import functools
import importlib.util
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

_TRIALS_BETWEEN_REPORTS = 16  # a report costs as much as a few small trials

_bars: dict[str, Any] = {}


def require_tqdm() -> None:
    """Fail before compiling, not from inside the program."""
    if importlib.util.find_spec("tqdm") is None:
        raise ImportError("progress=True needs tqdm: install it, or jacgm's extra 'progress'")


def report(
    total: Any, done: Array, value: Array, residual: Array, clock: Any = 0, last: Any = False
) -> None:
    """Show one bar for a whole batch: its slowest instance, its mean F and its worst residual.

    The report is made if `clock` is a multiple of the interval. The `last` one closes the bar.
    """
    _emit(
        *lax.stop_gradient(jax.tree.map(jnp.asarray, (clock, done, total, value, residual, last)))
    )


@custom_vmap
def _emit(clock: Array, *shown: Array) -> tuple[()]:
    due = clock % _TRIALS_BETWEEN_REPORTS == 0
    lax.cond(due, functools.partial(jax.debug.callback, _draw, *shown), lambda: None)
    return ()


@_emit.def_vmap
def _emit_batch(_: int, __: Any, *fields: Array) -> tuple[tuple[()], tuple[()]]:
    # Without this rule, vmap would call back for every instance at every trial.
    clock, done, total, value, residual, last = fields
    merged = (clock.max(), done.max(), total.max(), jnp.nanmean(value), jnp.nanmax(residual))
    return _emit(*merged, last.any()), ()


def _draw(done: Any, total: Any, value: Any, residual: Any, last: Any) -> None:
    from tqdm.auto import tqdm

    if "open" not in _bars:
        _bars["open"] = tqdm(total=int(total), desc="jacgm")
    bar = _bars["open"]
    bar.set_postfix_str(f"F={float(value):.8g}, residual={float(residual):.1e}", refresh=False)
    bar.update(int(done) - bar.n)
    if last:
        bar.total = bar.n  # a solve that ends early is complete
        _bars.pop("open").close()
