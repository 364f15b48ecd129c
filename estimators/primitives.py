"""What the analyses know about JAX's primitives. Whatever is not listed is a jump."""


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


COMPARISONS = _names("eq ne lt le gt ge eq_to lt_to le_to")

TRANSCENDENTAL = _names(
    """exp exp2 expm1 log log2 log1p fast_log fast_log1p pow logistic cbrt sin cos tan asin acos
    atan sinh cosh tanh asinh acosh atanh erf erfc erf_inv lgamma digamma polygamma zeta igamma
    igammac regularized_incomplete_beta bessel_i0e bessel_i1e exp2m1 log2p1 sinpi cospi tanpi
    asinpi acospi atanpi"""
)

_SMOOTH_ELEMENTWISE = TRANSCENDENTAL | _names(
    """add add_any sub mul div neg abs max min clamp square integer_pow sqrt rsqrt one_minus_square
    select_n copy convert_element_type real imag complex conj fma fmuladd"""
)

ELEMENTWISE = (
    _SMOOTH_ELEMENTWISE
    | COMPARISONS
    | _names(
        """floor ceil round sign rem atan2 nextafter is_finite and or xor not shift_left
        shift_right_logical shift_right_arithmetic stop_gradient"""
    )
)

# These only move the elements of their operands. For the first two, the rest are indices.
INDEXING = _names("dynamic_slice gather")
REARRANGING = INDEXING | _names(
    "slice squeeze reshape transpose rev broadcast_in_dim concatenate stack unstack split tile copy"
)

CONTINUOUS = (
    _SMOOTH_ELEMENTWISE
    | REARRANGING
    | _names(
        """pad dynamic_update_slice scatter scatter-add scatter-sub scatter-mul scatter-min
        scatter-max scatter_add scatter_sub scatter_mul scatter_min scatter_max reduce_sum
        reduce_prod reduce_max reduce_min cumsum cumprod cummax cummin cumlogsumexp
        reduce_window_sum reduce_window_max reduce_window_min dot_general conv_general_dilated fft
        cholesky triangular_solve tridiagonal_solve optimization_barrier device_put name stage
        polynomial sharding_constraint"""
    )
)

# Continuous, but their derivatives jump.
KINKS = _names("max min abs clamp reduce_max reduce_min cummax cummin sort top_k")

# Functions of JAX that are smooth, or continuous, although they compare or stop gradients inside.
SMOOTH_FUNCTIONS = _names(
    """ndtr ndtri log_ndtr logaddexp logaddexp2 logsumexp softmax log_softmax softplus log_sigmoid
    gelu mish sinc xlogy xlog1py entr betaln i0 i1 solve inv det expm logit gammasgn factorial
    gamma_real"""
)
CONTINUOUS_FUNCTIONS = SMOOTH_FUNCTIONS | _names(
    """elu celu selu leaky_relu hard_tanh sparse_plus hypot interp quantile median percentile
    eigvalsh norm"""
)
