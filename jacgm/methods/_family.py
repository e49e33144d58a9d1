"""The classical methods, most of them restrictions of ACGM. None restarts."""

from jax import Array

from jacgm._results import State
from jacgm._support.arrays import Numeric
from jacgm.methods._amgs import AMGS
from jacgm.methods._base import Method, Weights
from jacgm.methods._border import BorderACGM
from jacgm.methods._estimate_sequence import EstimateSequenceACGM
from jacgm.methods._extrapolated import ACGM
from jacgm.methods._ista import ISTA


class BacktrackingFISTA(ACGM):
    """Algorithm 2 without the ratio L' / L in the update of t."""

    def _weights(self, state: State, L: Array) -> Weights:
        return super()._weights(state._replace(L=L), L)


def ista(L: Numeric = None) -> Method:
    """The proximal gradient method, x' = T_L(x), with step 1/L. None searches for L both ways.

    Its guarantee is A = sum_k 1 / L_k, for Delta_0 = ‖x0 - x*‖² / 2.
    """
    return ISTA(L, 0, 0, monotone=False, restart=False, line_search=L is None)


def fista(L: Numeric) -> Method:
    """FISTA (Beck and Teboulle): step 1/L, t' = (1 + sqrt(1 + 4 t²)) / 2, and mu taken as 0."""
    return ACGM(L, 0, 0, monotone=False, restart=False, line_search=False)


def mfista(L: Numeric) -> Method:
    """Monotone FISTA: `fista`, keeping x whenever F(z) > F(x)."""
    return ACGM(L, 0, 0, restart=False, line_search=False)


def fista_bt(L0: Numeric) -> Method:
    """FISTA with backtracking: L doubles until the descent test passes, and never falls."""
    return BacktrackingFISTA(L0, 0, 0, r_d=1, monotone=False, restart=False)


def fista_cp(L: Numeric, monotone: bool = False, *, mu_f: Numeric = None) -> Method:
    """The strongly convex FISTA of Chambolle and Pock: step 1/L, with q = mu / (L + mu_psi).

    mu_psi is read from the penalty. `monotone=True` gives MFISTA-CP.
    """
    return ACGM(L, mu_f, monotone=monotone, restart=False, line_search=False)


def robust_fista(L0: Numeric) -> Method:
    """FISTA with a two-way line search: t' = (1 + sqrt(1 + 4 t² L' / L)) / 2, and mu taken as 0."""
    return ACGM(L0, 0, 0, monotone=False, restart=False)


def fgm(L: Numeric, mu_f: Numeric, scheme: int, *, gamma0: Numeric = None) -> Method:
    """Nesterov's Fast Gradient Method with step 1/L: constant step scheme 1, 2 or 3.

    Schemes 1 and 2 are Algorithms 1 and 2 with A0 = 1, and give the same iterates. `gamma0` is L
    unless given. Scheme 3 is Algorithm 3, with the constant momentum
    (sqrt(L) - sqrt(mu_f)) / (sqrt(L) + sqrt(mu_f)); it needs mu_f > 0.
    """
    number = {"I": 1, "II": 2, "III": 3}.get(str(scheme), scheme)
    if number not in (1, 2, 3):
        raise ValueError(f"scheme must be 1, 2 or 3 (or 'I', 'II', 'III'), but it is {scheme!r}")
    if number == 3:
        if gamma0 is not None:
            raise ValueError("gamma0 cannot be set in scheme 3, where it is mu_f")
        return BorderACGM(L, mu_f, 0, monotone=False, restart=False, line_search=False)
    form = EstimateSequenceACGM if number == 1 else ACGM
    gamma0 = L if gamma0 is None else gamma0
    return form(L, mu_f, 0, 1, gamma0, monotone=False, restart=False, line_search=False)


def fgm_line_search(L0: Numeric) -> Method:
    """The line-search FGM of Nesterov and Stich: Algorithm 1 with mu = 0, r_u = 2, r_d = 1/2."""
    return EstimateSequenceACGM(L0, 0, 0, r_u=2, r_d=0.5, monotone=False, restart=False)


def scapg(L0: Numeric, mu_f: Numeric) -> Method:
    """The scAPG of Lin and Xiao: Algorithm 3, not monotone, with mu = mu_f > 0."""
    return BorderACGM(L0, mu_f, 0, monotone=False, restart=False)


def amgs(L0: Numeric) -> Method:
    """Nesterov's Accelerated Multistep Gradient Scheme, with r_u = 2 and r_d = 0.9.

        a² / (A + a) = 2 (1 + mu_psi A) / L,   y = (A x + a v) / (A + a),   x' = T_L(y)
        v' = prox(x0 - sum_i a_i grad f(x_i), A + a)

    L is accepted if <s, y - x'> >= ‖s‖² / L, for s = L (y - x') + grad f(x') - grad f(y). This is
    no restriction of ACGM: a trial takes two gradients and two proxes. Its guarantee is for
    Delta_0 = ‖x0 - x*‖² / 2, and its state's d is x0 - sum_i a_i grad f(x_i) - x.
    """
    return AMGS(L0, 0, r_d=0.9, monotone=False, restart=False)
