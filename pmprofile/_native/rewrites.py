"""Single rewrites of PyTensor's, which it offers only as part of a whole pass."""

from pmprofile._native.releases import relying_on

with relying_on("pytensor"):
    from pytensor.graph.rewriting.basic import EquilibriumGraphRewriter
    from pytensor.tensor.rewriting import math

    #: Those of the pass "specialize" that keep a value finite, as in log(1 - sigmoid(u)) and exp(u) / exp(v).
    #: Some of what the whole pass makes has no derivative.
    SPECIALISING = EquilibriumGraphRewriter(
        [
            math.local_mul_specialize,
            math.log1p_neg_sigmoid,
            math.local_mul_exp_to_exp_add,
            math.local_div_exp_to_mul_exp,
            math.local_mul_pow_to_pow_add,
            math.local_exp_log_nan_switch,
            math.local_pow_specialize,
            math.local_sqrt_sqr,
        ],
        max_use_ratio=10,
    )
