import jax
import jax.numpy as jnp
import pytest

import jacgm
from jacgm import losses, prox
from tests.known import regression

F = losses.LeastSquares(*regression())


def solve(lam, **options):
    return jacgm.minimize(F, jnp.zeros(12), prox.L1(lam), progress=True, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "run",
    [
        lambda: solve(1.0),
        lambda: solve(1.0, working_set=True),
        lambda: jax.jit(jax.vmap(jax.vmap(solve)))(jnp.array([[1.0, 2.0], [3.0, 4.0]])),
        lambda: jax.grad(lambda lam: (lambda s: (s.value, s))(solve(lam)), has_aux=True)(1.0)[1],
    ],
)
def test_one_bar_ends_on_the_result(run, capsys):
    solution = run()
    jax.effects_barrier()
    shown = capsys.readouterr().err
    count = int(solution.iterations.max())
    assert shown.count("\n") == 1 and f"{count}/{count}" in shown
    assert f"F={solution.value.mean():.8g}, residual={solution.residual.max():.1e}" in shown


def test_a_path_counts_its_weights(capsys):
    jacgm.path(F, jnp.zeros(12), prox.L1, [3.0, 2.0, 1.0], progress=True)
    jax.effects_barrier()
    assert "3/3" in capsys.readouterr().err
