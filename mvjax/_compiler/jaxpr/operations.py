"""The primitives that mvjax knows, with all of their parameters.

`operation_of` names an equation only if it is one of them and has no other parameter. Every rule
goes by that name. So whatever a user or a later JAX adds is left as it was written.
"""

from typing import Any

import jax
from jax.extend.core import Primitive, primitives
from jax.sharding import NamedSharding

UNKNOWN = ""

# Each row has some primitives, and their parameters. One that ends in "=None" must be unset. A
# version of JAX may lack a primitive or a parameter.
_ELEMENTWISE = {
    "abs add add_any and ceil clamp copy div eq floor ge gt is_finite le lt max min ne neg": "",
    "not or pow rem select_n shift_left shift_right_arithmetic shift_right_logical sign": "",
    "square stop_gradient sub xor one_minus_square with_slope_of": "",
    "acos acosh asin asinh atan atan2 atanh cosh digamma erf erf_inv lgamma sinh": "",
    "cbrt cos erfc exp exp2 expm1 log log1p log2 logistic rsqrt sin sqrt tan tanh": "accuracy=None",
    "mul": "out_dtype=None",
    "integer_pow": "y",
    "polynomial": "unroll",
    "round": "rounding_method",
    "convert_element_type": "new_dtype weak_type sharding=None",
}
_INDEXING = "dimension_numbers indices_are_sorted unique_indices mode out_sharding=None"
_SCATTERING = f"{_INDEXING} update_jaxpr update_consts"
_MOVING = {
    "broadcast_in_dim": "shape broadcast_dimensions sharding=None",
    "concatenate": "dimension",
    "dynamic_slice": "slice_sizes",
    "dynamic_update_slice": "",
    "gather": f"{_INDEXING} slice_sizes fill_value",
    "pad": "padding_config",
    "reshape": "new_sizes dimensions sharding=None",
    "rev squeeze": "dimensions",
    "scatter": _SCATTERING,
    "slice": "start_indices limit_indices strides",
    "split": "sizes axis",
    "stack unstack": "axis",
    "tile": "reps",
    "transpose": "permutation",
}
_OTHERS = {
    "reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum": "axes out_sharding=None",
    "argmax argmin": "axes index_dtype",
    "cummax cummin cumprod cumsum": "axis reverse",
    "dot_general": "dimension_numbers precision preferred_element_type out_sharding=None",
    "scatter-add scatter-max scatter-min scatter-mul scatter-sub": _SCATTERING,
    "sort": "dimension is_stable num_keys",
    "iota": "dtype shape dimension sharding=None",
    "empty2": "dtype memory_space",
    "bitcast_convert_type": "new_dtype",
    "complex imag real eq_to le_to lt_to nextafter optimization_barrier": "",
    "random_fold_in random_unwrap": "",
    "random_seed random_wrap": "impl",
    "random_bits random_split": "shape bit_width num_streams out_sharding=None",
    "axis_index": "axis_name",
    "all_gather": "all_gather_dimension axis_name axis_index_groups axis_size tiled",
    "reduce_scatter": "scatter_dimension axis_name axis_index_groups axis_size tiled",
    "pmax pmin psum": "axes axis_index_groups",
    "platform_index": "platforms",
    "xla_metadata_value": "xla_metadata_kvs",
    "bessel_i0e bessel_i1e cholesky igamma igammac lu": "",
    "conj": "input_dtype",
    "eigh": "algorithm lower sort_eigenvalues subset_by_index",
    "fft": "fft_lengths fft_type",
    "svd": "algorithm compute_uv full_matrices subset_by_index",
    "top_k": "k axis is_stable",
    "triangular_solve": "conjugate_a left_side lower transpose_a unit_diagonal",
    "SearchSorted": "side dimension batch_dims method",
    # These hold functions.
    "jit": "jaxpr name inline keep_unused donated_invars ctx_mesh compiler_options_kvs "
    "in_shardings out_shardings in_layouts out_layouts",
    "closed_call": "call_jaxpr",
    "cond": "branches branches_platforms",
    "while": "cond_jaxpr cond_nconsts body_jaxpr body_nconsts",
    "scan": "jaxpr length reverse unroll num_consts num_carry ft_in ft_out",
    "custom_linear_solve": "const_lengths jaxprs",
    "remat2": "jaxpr prevent_cse policy differentiated",
    "custom_jvp_call": "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros traced jvp_rule",
    "custom_vjp_call": "call_jaxpr fwd_jaxpr_thunk bwd out_trees num_consts symbolic_zeros",
    "custom_vmap_call": "call rule in_tree out_tree",
    "pure_callback": "callback result_avals vmap_method sharding=None",
    "io_callback": "callback result_avals ordered sharding=None",
    "debug_callback": "callback effect partitioned",
    "debug_print": "fmt in_tree static_args has_placeholders np_printoptions logging_record "
    "ordered partitioned",
    # These are ours.
    "vectorised": "name",
    "count_at_or_below order ordered": "on_host",
}


def _by_name(rows: dict[str, str]) -> dict[str, set[str]]:
    return {name: set(params.split()) for names, params in rows.items() for name in names.split()}


_PARAMETERS = _by_name(_ELEMENTWISE | _MOVING | _OTHERS)

ELEMENTWISE = frozenset(_by_name(_ELEMENTWISE))
MOVING = frozenset(_by_name(_MOVING))  # Each entry of the result is a copy of one of an operand.
CUSTOM_DERIVATIVES = frozenset({"custom_jvp_call", "custom_vjp_call"})

# Newer JAX has one primitive that holds an object, whose class says what it does.
_SUCCESSORS = {"RematTraced": "remat2", "CustomJVPTraced": "custom_jvp_call"}
_JAXS_OWN = {
    each.name: each
    for module in (jax.lax, primitives)
    for each in vars(module).values()
    if isinstance(each, Primitive)
}


def operation_of(primitive: Primitive, params: dict[str, Any]) -> str:
    """What an equation does, or `UNKNOWN`. It is the primitive's name, but for `x.at[k].apply`."""
    name, is_jaxs = primitive.name, _JAXS_OWN.get(primitive.name, primitive) is primitive
    if name == "call_hi_primitive":
        kind = type(params["_prim"])
        name = _SUCCESSORS.get(kind.__name__, kind.__name__)
        is_jaxs, params = kind.__module__.startswith("jax."), parameters_of(params)
    if not is_jaxs or (known := _PARAMETERS.get(name)) is None:
        return UNKNOWN
    if not all(k in known or (f"{k}=None" in known and _is_unset(v)) for k, v in params.items()):
        return UNKNOWN
    if name == "scatter" and params["update_jaxpr"] is not None:
        return "scatter-apply"
    if name == "dot_general" and not isinstance(params["precision"], tuple | None):
        return UNKNOWN  # It names an algorithm, which may round on purpose.
    return name


def _is_unset(value: Any) -> bool:
    """JAX's derivatives say "on one device" by a sharding over no mesh."""
    return value is None or (isinstance(value, NamedSharding) and value.mesh.empty)


def parameters_of(params: dict[str, Any]) -> dict[str, Any]:
    """An equation's parameters, or those of the object that newer JAX keeps them in."""
    return getattr(params.get("_prim"), "params", params)
