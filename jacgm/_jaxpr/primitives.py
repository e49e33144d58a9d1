"""What is known of JAX's primitives. One that no list here names gets the careful route.

Such a primitive is never given float64, JAX's second derivative through it is checked against a
difference, and its slope may be infinite where its value is finite.
"""

import inspect
from collections.abc import Iterator
from typing import Any

import jax
from jax.extend.core import jaxprs_in_params


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Their results jump, so rounding an operand differently can change them by far more than rounding.
JUMPS = _names("""
    eq ne lt le gt ge eq_to lt_to le_to floor ceil round rem argmax argmin SearchSorted Nonzero
    bitcast_convert_type
""")
# They take some entries of an array.
PICKS = _names("slice dynamic_slice gather split unstack")
# They put entries of several arrays into one.
PACKS = _names("""
    concatenate stack pad dynamic_update_slice
    scatter scatter-add scatter-sub scatter-mul scatter-min scatter-max
""")
# Where their value is finite, so is their slope. The code that some of them hold counts apart.
WITHOUT_EDGES = (
    JUMPS
    | PICKS
    | PACKS
    | _names("""
    add add_any sub neg mul fma fmuladd square one_minus_square polynomial abs sign min max clamp
    exp exp2 expm1 exp2m1 logistic sin cos sinpi cospi sinh cosh tanh atan atanpi asinh erf erfc
    bessel_i0e bessel_i1e complex real imag conj is_finite select_n nextafter Ldexp Frexp
    and or not xor shift_left shift_right_arithmetic shift_right_logical clz population_count mulhi
    convert_element_type copy device_put reshard sharding_constraint
    iota empty empty2 broadcast_in_dim reshape squeeze transpose rev tile
    sort top_k approx_top_k
    reduce reduce_sum reduce_prod reduce_max reduce_min reduce_and reduce_or reduce_xor
    cumsum cumprod cummax cummin cumlogsumexp
    reduce_window reduce_window_sum reduce_window_max reduce_window_min
    select_and_scatter select_and_scatter_add select_and_gather_add
    dot_general conv_general_dilated fft symmetric_product Einsum
    random_seed random_split random_fold_in random_bits random_wrap random_unwrap threefry2x32
    rng_bit_generator
    psum psum_invariant pmax pmin ppermute all_gather all_to_all axis_index pvary
    jacgm_retype jacgm_copies jacgm_most
    jit closed_call eval_jaxpr cond while scan platform_index remat2 RematTraced name CheckpointName
    optimization_barrier stage debug_print debug_callback check
    bcoo_dot_general bcoo_todense bcoo_transpose bcoo_extract bcsr_dot_general bcsr_todense
""")
)
# JAX's derivatives of these are the true ones, to every order, and they take either precision.
PLAIN = WITHOUT_EDGES | _names("""
    div integer_pow pow sqrt rsqrt cbrt log log2 log1p log2p1 tan tanpi
    asin acos asinpi acospi atan2 atan2pi acosh atanh erf_inv
    lgamma digamma polygamma zeta igamma igammac igamma_grad_a regularized_incomplete_beta
    random_gamma
    cholesky cholesky_update lu lu_pivots_to_permutation qr geqrf householder_product ormqr
    eig eigh svd schur hessenberg tridiagonal tridiagonal_solve triangular_solve custom_linear_solve
    bcoo_fromdense bcoo_dot_general_sampled bcoo_spdot_general bcoo_sort_indices
    bcoo_sum_duplicates bcsr_fromdense bcsr_extract jacgm_lapack
""")


def name_of(eqn: Any) -> str:
    """The name of an equation's primitive; for one of `jax.experimental.hijax`, of its class."""
    high = high_primitive(eqn)
    return eqn.primitive.name if high is None else type(high).__name__


def high_primitive(eqn: Any) -> Any:
    """The `HiPrim` that an equation calls, or None."""
    return eqn.params["_prim"] if eqn.primitive.name == "call_hi_primitive" else None


def inner_jaxprs(eqn: Any) -> list[Any]:
    """The code that an equation holds, without its derivative rules."""
    if (high := high_primitive(eqn)) is None:
        return list(jaxprs_in_params(eqn.params))
    held = {k: v.jaxpr if isinstance(v, jax.stages.Traced) else v for k, v in high.params.items()}
    return list(jaxprs_in_params(held))


def equations(jaxpr: Any) -> Iterator[Any]:
    """The equations of a jaxpr, at any depth."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in inner_jaxprs(eqn):
            yield from equations(inner)


def named_axes(eqn: Any) -> frozenset[Any]:
    """The axes that a collective or an `axis_index` names."""
    axes = eqn.params.get("axes", eqn.params.get("axis_name", ()))
    return frozenset(axes if isinstance(axes, tuple) else [axes])


def rule_source(eqn: Any) -> str:
    """The name, file and line of the derivative rule of a custom function."""
    if (high := high_primitive(eqn)) is None:
        rule = eqn.params.get("jvp_jaxpr_fun") or eqn.params["bwd"]
        return rule.debug_info.func_src_info
    rule = inspect.unwrap(high.params.get("jvp_rule") or high.params.get("bwd") or type(high))
    code = getattr(getattr(rule, "func", rule), "__code__", None)
    return f"{code.co_name} at {code.co_filename}:{code.co_firstlineno}" if code else name_of(eqn)


def scan_layout(eqn: Any) -> tuple[int, int]:
    """Where the carry starts among the operands of a scan, and where the sequences do."""

    def unsliced(outside: Any, inside: Any) -> int:
        ranks = [getattr(aval, "ndim", 0) for aval in inside]
        return sum(getattr(v.aval, "ndim", 0) == n for v, n in zip(outside, ranks, strict=True))

    body = eqn.params["jaxpr"]
    whole = unsliced(eqn.invars, body.in_avals)
    return whole - unsliced(eqn.outvars, body.out_avals), whole
