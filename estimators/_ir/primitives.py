"""What the analyses know about JAX's primitives.

`KINDS` lists each primitive once. One that JAX adds later is treated as a jump.
"""


def names(text: str) -> frozenset[str]:
    return frozenset(text.split())


COMPARISONS = names("eq ne lt le gt ge eq_to lt_to le_to")

TRANSCENDENTAL = names(
    """exp exp2 expm1 log log2 log1p fast_log fast_log1p pow logistic cbrt sin cos tan asin acos
    atan sinh cosh tanh asinh acosh atanh erf erfc erf_inv lgamma digamma polygamma zeta igamma
    igammac regularized_incomplete_beta bessel_i0e bessel_i1e exp2m1 log2p1 sinpi cospi tanpi
    asinpi acospi atanpi"""
)

_SMOOTH_ELEMENTWISE = TRANSCENDENTAL | names(
    """add add_any sub mul div neg abs max min clamp square integer_pow sqrt rsqrt one_minus_square
    select_n copy convert_element_type real imag complex conj fma fmuladd"""
)

ELEMENTWISE = (
    _SMOOTH_ELEMENTWISE
    | COMPARISONS
    | names(
        """floor ceil round sign rem atan2 nextafter is_finite and or xor not shift_left
        shift_right_logical shift_right_arithmetic stop_gradient"""
    )
)

# These only move the elements of their operands. For the first two, the rest are indices.
INDEXING = names("dynamic_slice gather")
REARRANGING = INDEXING | names(
    "slice squeeze reshape transpose rev broadcast_in_dim concatenate stack unstack split tile copy"
)

_MOVING = REARRANGING | names(
    """pad dynamic_update_slice broadcast_to optimization_barrier device_put name stage tie
    sharding_constraint layout_constraint relayout reshard with_memory_space_constraint"""
)

_SMOOTH = (_SMOOTH_ELEMENTWISE - {"abs", "max", "min", "clamp", "copy"}) | names(
    """scatter-add scatter-sub scatter-mul reduce_sum reduce_prod cumsum cumprod cumlogsumexp
    reduce_window_sum dot_general ragged_dot_general conv_general_dilated fft polynomial cholesky
    cholesky_update symmetric_product triangular_solve tridiagonal_solve householder_product ormqr
    igamma_grad_a iota zeros_like empty empty2"""
)

# Continuous, but their derivatives jump.
KINKS = names(
    """max min abs clamp reduce_max reduce_min cummax cummin scatter-max scatter-min
    reduce_window_max reduce_window_min sort top_k eigh svd"""
)

# Of these kinks, only the sorted values are continuous: not the order, nor the signs of vectors.
SORTED_OUTPUT = {"sort": 0, "top_k": 0, "svd": 0, "eigh": 1}

# These are continuous if the function that they apply is.
HIGHER_ORDER = names("scatter reduce reduce_window custom_linear_solve")

# Continuous on real numbers, unless a cast rounds. `jumps.py` has the rules for the rest.
CONTINUOUS = _MOVING | _SMOOTH | (KINKS - SORTED_OUTPUT.keys()) | {"scatter"}

# On complex numbers, these jump across a part of the real or the imaginary axis.
CUT_ON_REAL_AXIS = names("log log2 log1p log2p1 sqrt rsqrt cbrt pow asin acos acosh atanh")
CUT_ON_IMAGINARY_AXIS = names("atan asinh")

KINDS = {
    "rearranging": _MOVING,
    "smooth": _SMOOTH | {"reduce_precision"},
    "kink": KINKS,
    "higher order": HIGHER_ORDER,
    # `program.py` inlines these, or gives them bodies.
    "control": names(
        """jit remat2 call closed_call eval_jaxpr call_hi_primitive custom_jvp_call custom_vjp_call
        scan while cond"""
    ),
    "jump": COMPARISONS
    | names(
        """floor ceil round sign rem atan2 atan2pi nextafter is_finite stop_gradient argmax argmin
        approx_top_k select_and_gather_add select_and_scatter select_and_scatter_add
        bitcast_convert_type"""
    ),
    # Their pivots, signs or order jump.
    "factorisation": names("lu qr geqrf geqp3 eig schur hessenberg tridiagonal"),
    "integer": names(
        """and or xor not shift_left shift_right_logical shift_right_arithmetic clz mulhi
        population_count reduce_and reduce_or reduce_xor lu_pivots_to_permutation platform_index
        dim_as_value dimension_size"""
    ),
    "random": names(
        """random_bits random_clone random_fold_in random_gamma random_gamma_grad random_poisson
        random_seed random_split random_unwrap random_wrap raw_bits rng_bit_generator rng_uniform
        threefry2x32 threefry4x32 philox2x32 philox4x32 iota_2x32_shape from_edtype to_edtype"""
    ),
    "effect": names(
        """new_ref empty_ref free_ref freeze get swap addupdate accum_grad_in_ref run_state pin
        unpin create_linear new_box box_get box_set new_log log_extend log_read debug_callback
        debug_print io_callback inspect_sharding check shape_assertion create_token after_all
        dce_sink unreachable"""
    ),
    # Nothing is known of what these compute, so they count as jumps.
    "opaque": names(
        """pure_callback ffi_call call_exported composite custom_partitioning custom_vmap_call
        custom_jvp_call_jaxpr custom_lin linear_call call_hi_primitive_linearized remat_opt
        cudnn_fusion scaled_dot scaled_matmul scaled_matmul_wrapper dot_product_attention_fwd
        dot_product_attention_bwd dot_product_attention_fwd_wrapper
        dot_product_attention_bwd_wrapper dot_product_attention_fp8_fwd
        dot_product_attention_fp8_bwd dot_product_attention_fp8_fwd_wrapper
        dot_product_attention_fp8_bwd_wrapper"""
    ),
    "between devices": names(
        """shard_map core_map axis_index all_gather all_gather_done all_gather_invariant
        all_gather_reduced all_gather_reduced_start all_gather_start all_to_all all_to_all_done
        all_to_all_start ragged_all_to_all pbroadcast pbroadcast_done pbroadcast_dynamic
        pbroadcast_start pmax pmax_scatter pmin pmin_scatter ppermute ppermute_done ppermute_start
        precv psend preduced psum psum_done psum_invariant psum_invariant_start psum_start pvary
        pxor reduce_scatter reduce_scatter_done reduce_scatter_start reduced_vary_cast
        reduced_vary_cast_p vary_unreduced_cast vary_unreduced_cast_p unreduced_pmax unreduced_pmin
        unreduced_psum unreduced_psum_start unreduced_reduce_scatter
        unreduced_reduce_scatter_start"""
    ),
}

# Functions of JAX that are smooth between their poles, although they compare or stop gradients
# inside. `library.py` knows the arguments and the results for which that is not so.
SMOOTH_FUNCTIONS = names(
    """ndtr ndtri ndtri_exp log_ndtr logit logaddexp logaddexp2 logsumexp softmax log_softmax
    log1mexp squareplus sinc ldexp xlogy xlog1py entr rel_entr kl_div boxcox boxcox1p gamma loggamma
    beta betaln poch gammaincinv gammainccinv erfcx erfcinv dawsn wofz fresnel owens_t exp1 expi
    expn sici spence hyp1f1 hyp2f1 i0 i1 iv jn kn yn det slogdet lstsq pinv expm expm_frechet"""
)
# The same for functions with kinks, or with no jumps but those that `library.py` names.
CONTINUOUS_FUNCTIONS = SMOOTH_FUNCTIONS | names(
    "elu leaky_relu hard_tanh sparse_plus soft_sign hypot fmax fmin interp quantile gammasgn"
)
