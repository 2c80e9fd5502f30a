"""The parameter table: fixed values, and variables with their bounds, scales and priors."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import IntervalTransform
from pymc.pytensorf import normalize_rng_param
from pytensor.graph.basic import Variable
from pytensor.raise_op import Assert
from pytensor.tensor.random.utils import normalize_size_param
from scipy import stats
from scipy.stats.distributions import rv_frozen

from pmprofile._formats.petab.batching import batched
from pmprofile._formats.petab.files import Row, as_float
from pmprofile._types import Tensor
from pmprofile._warnings import warn

#: Each family of two numbers, in SciPy for its mass between the bounds, and in PyMC for the graph.
_FAMILIES: dict[str, tuple[Callable[..., rv_frozen], Callable[..., Tensor]]] = {
    "normal": (stats.norm, pm.Normal.dist),
    "laplace": (stats.laplace, pm.Laplace.dist),
    "cauchy": (stats.cauchy, pm.Cauchy.dist),
    "gamma": (
        lambda shape, scale: stats.gamma(shape, scale=scale),
        lambda shape, scale: pm.Gamma.dist(shape, 1 / scale),
    ),
    "weibull": (lambda shape, scale: stats.weibull_min(shape, scale=scale), pm.Weibull.dist),
}
#: The priors of one number, as members of those families.
_SPECIAL_CASES: dict[str, Callable[[float], tuple[str, float, float]]] = {
    "exponential": lambda scale: ("gamma", 1.0, scale),
    "chisquare": lambda freedom: ("gamma", freedom / 2, 2.0),
    "rayleigh": lambda sigma: ("weibull", 2.0, sigma * math.sqrt(2)),
}
_PRIORS = {
    1: "uniform normal laplace logNormal logLaplace "
    "parameterScaleUniform parameterScaleNormal parameterScaleLaplace",
    2: "uniform normal laplace cauchy gamma exponential chisquare rayleigh "
    "log-uniform log-normal log-laplace",
}
_PRIOR_COLUMNS = {
    1: ("objectivePriorType", "objectivePriorParameters"),
    2: ("priorDistribution", "priorParameters"),
}
COLUMNS = (
    "parameterScale",
    "lowerBound",
    "upperBound",
    "nominalValue",
    *_PRIOR_COLUMNS[1],
    *_PRIOR_COLUMNS[2],
)
#: The natural logarithm of each scale's base, or 0 for none.
LOG_BASES = {"lin": 0.0, "log": 1.0, "log10": math.log(10)}
#: The families of positive values.
_POSITIVE = ("gamma", "weibull")
#: Format 2 has no scales. Positive bounds that are this many times apart are taken to ask for logs.
_WIDE = 100.0
#: A start on a bound moves in by this share of the bound's size: enough for a finite logit, and too
#: little to change a likelihood.
_MARGIN = 1e-12
#: A nominal value that is outside a bound by less than this share of it was meant to be on it.
_ROUNDING = 1e-9


def _scaled(value: float, log: bool) -> float:
    if not log:
        return value
    return math.log(value) if value > 0 else -math.inf


def _on_scale(z: Tensor, below: bool, above: bool, lower: Tensor, upper: Tensor) -> Tensor:
    """From the whole line to between the bounds. `below` and `above` tell which are finite."""
    if below and above:
        return lower + (upper - lower) * pt.sigmoid(z)
    return lower + pt.exp(z) if below else upper - pt.exp(z) if above else z


def _backward(z: Tensor, log: bool, below: bool, above: bool, lower: Tensor, upper: Tensor) -> Tensor:
    value = _on_scale(z, below, above, lower, upper)
    return pt.exp(value) if log else value


def _forward(value: Tensor, log: bool, below: bool, above: bool, lower: Tensor, upper: Tensor) -> Tensor:
    value = pt.log(value) if log else value
    if below and above:
        return pt.log(value - lower) - pt.log(upper - value)
    return pt.log(value - lower) if below else pt.log(upper - value) if above else value


def _log_jacobian(z: Tensor, log: bool, below: bool, above: bool, lower: Tensor, upper: Tensor) -> Tensor:
    own = pt.log(upper - lower) - 2 * pt.softplus(-z) - z if below and above else z * float(below or above)
    return own + _on_scale(z, below, above, lower, upper) if log else own


class ScaledInterval(IntervalTransform):
    """The logit of a value's position between its bounds, or with `log` of its logarithm's."""

    def __init__(self, lower: float, upper: float, log: bool) -> None:
        self.lower, self.upper, self.log = lower, upper, log
        self._ends = _scaled(lower, log), _scaled(upper, log)
        self._options = log, math.isfinite(self._ends[0]), math.isfinite(self._ends[1])
        #: Whether both bounds are finite on the scale.
        self.box = all(self._options[1:])

    def args_fn(self, *inputs: Variable) -> tuple[float | None, ...]:
        return tuple(bound if math.isfinite(bound) else None for bound in (self.lower, self.upper))

    def forward(self, value: Tensor, *inputs: Variable) -> Tensor:
        return batched(_forward, value, self._options, self._ends)

    def backward(self, value: Tensor, *inputs: Variable) -> Tensor:
        return batched(_backward, value, self._options, self._ends)

    def log_jac_det(self, value: Tensor, *inputs: Variable) -> Tensor:
        return batched(_log_jacobian, value, self._options, self._ends)


@dataclass(frozen=True)
class Prior:
    """A distribution of the value, or with `log` of its natural logarithm, cut off at the bounds."""

    family: str  # "uniform", which needs no numbers, or one of `_FAMILIES`
    numbers: tuple[float, float]
    log: bool
    lower: float
    upper: float
    #: False if the table gives none. It is then uniform, and `fit(priors=True)` leaves it out.
    given: bool = True

    @property
    def ends(self) -> tuple[float, float]:
        return _scaled(self.lower, self.log), _scaled(self.upper, self.log)

    @property
    def mass(self) -> float:
        """What the density is divided by. It is infinite if the prior is improper."""
        lower, upper = self.ends
        if self.family == "uniform":
            return upper - lower
        whole = _FAMILIES[self.family][0](*self.numbers)
        return float(max(whole.cdf(upper) - whole.cdf(lower), whole.sf(lower) - whole.sf(upper)))


def _log_density(
    value: Tensor,
    family: str,
    log: bool,
    a: Tensor,
    b: Tensor,
    lower: Tensor,
    upper: Tensor,
    log_mass: Tensor,
) -> Tensor:
    scaled = pt.log(value) if log else value
    density = -log_mass - scaled if log else -log_mass
    if family != "uniform":
        density = density + pm.logp(_FAMILIES[family][1](a, b), scaled, warn_rvs=False)
    return pt.switch((value >= lower) & (value <= upper), density, -np.inf)


class ParameterRV(SymbolicRandomVariable):
    """A variable with a `Prior`. Its support point is its start, since `initval` would break `pm.do`."""

    name = "petab_parameter"
    extended_signature = "[rng],[size]->[rng],()"
    _print_name = ("Prior", "\\operatorname{Prior}")
    #: Tells `fit` to treat the start as it does an `initval`.
    has_guess = True
    prior: Prior
    start: float

    @property
    def has_prior(self) -> bool:
        """Whether `fit(priors=True)` has a term for it."""
        return self.prior.given

    @classmethod
    def of(
        cls, prior: Prior, start: float, *, size: Variable | None = None, rng: Variable | None = None
    ) -> Tensor:
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        if prior.family == "uniform":
            next_rng, draws = pt.random.uniform(
                *np.array(prior.ends), size=size, rng=rng, return_next_rng=True
            )
            if math.isinf(prior.mass):
                draws = Assert("A parameter with an infinite bound and no prior cannot be drawn.")(
                    draws, False
                )
        else:
            in_scipy, in_pymc = _FAMILIES[prior.family]
            shares = in_scipy(*prior.numbers).cdf(prior.ends)
            next_rng, share = pt.random.uniform(*shares, size=size, rng=rng, return_next_rng=True)
            draws = pm.icdf(in_pymc(*np.array(prior.numbers)), share, warn_rvs=False)
        op = cls(inputs=[rng, size], outputs=[next_rng, pt.exp(draws) if prior.log else draws])
        op.prior, op.start = prior, start
        return op(rng, size)

    def rv_op(self, *, size: Variable | None = None, rng: Variable | None = None) -> Tensor:
        return self.of(self.prior, self.start, size=size, rng=rng)


@_support_point.register(ParameterRV)
def _start(op: ParameterRV, variable: Tensor, rng: Variable, size: Variable) -> Tensor:
    start = pt.constant(np.float64(op.start))
    return pt.full(size, start) if variable.ndim else start


@_logprob.register(ParameterRV)
def _logp(op: ParameterRV, values: Sequence[Tensor], *inputs: Variable, **kwargs: object) -> Tensor:
    prior, mass = op.prior, op.prior.mass
    # The transform can overstep a bound by rounding.
    bounds = prior.lower - _MARGIN * abs(prior.lower), prior.upper + _MARGIN * abs(prior.upper)
    constants = [*prior.numbers, *bounds, math.log(mass) if math.isfinite(mass) else 0.0]
    return batched(_log_density, values[0], (prior.family, prior.log), constants)


@dataclass(frozen=True)
class Estimated:
    prior: Prior
    log: bool  # whether the optimiser and the sampler move on the logarithm
    start: float

    def add_to(self, model: pm.Model, name: str) -> Tensor:
        transform = ScaledInterval(self.prior.lower, self.prior.upper, self.log)
        bounded = self.log or math.isfinite(transform.lower) or math.isfinite(transform.upper)
        variable = ParameterRV.of(self.prior, self.start)
        return model.register_rv(variable, name, default_transform=transform if bounded else None)


def _prior_numbers(row: Row, column: str, count: int) -> list[float]:
    numbers = [as_float(text) for text in row.required(column).split(";")]
    if len(numbers) != count or None in numbers:
        raise row.error(
            f"`{column}` is {row[column]!r}, but this prior takes {count} numbers with ';' between."
        )
    return [number for number in numbers if number is not None]


def _family(row: Row, column: str, family: str, unit: float) -> tuple[str, float, float]:
    """The family and its two numbers, which for a uniform prior are its ends."""
    if family in _SPECIAL_CASES:
        family, a, b = _SPECIAL_CASES[family](*_prior_numbers(row, column, 1))
    else:
        a, b = (unit * number for number in _prior_numbers(row, column, 2))
    if family != "uniform" and not (math.isfinite(a + b) and b > 0 and (a > 0 or family not in _POSITIVE)):
        raise row.error(f"`{column}` is {row[column]!r}, but a prior's scale and shape must be above zero.")
    return family, a, b


def _kind(row: Row, version: int, scale: str) -> tuple[str, bool, bool]:
    """The prior's family, whether it is that of the logarithm, and whether its numbers are on the scale."""
    default = "parameterScaleUniform" if version == 1 else "uniform"
    kind = row.choice(_PRIOR_COLUMNS[version][0], _PRIORS[version].split(), default)
    on_scale = kind.startswith("parameterScale")
    family = kind.lower().removeprefix("parameterscale").removeprefix("log").removeprefix("-")
    return family, scale != "lin" if on_scale else kind.startswith("log"), on_scale and scale != "lin"


def _prior(row: Row, version: int, scale: str, lower: float, upper: float) -> Prior:
    (family, log, on_scale), (kind_column, column) = _kind(row, version, scale), _PRIOR_COLUMNS[version]
    lower = max(lower, 0.0) if log else lower
    if family == "uniform" and not row[column]:
        return Prior(family, (0.0, 0.0), log, lower, upper, given=bool(row[kind_column]))
    family, a, b = _family(row, column, family, LOG_BASES[scale] if on_scale else 1.0)
    if family == "uniform":
        with np.errstate(over="ignore"):
            a, b = np.exp([a, b]).tolist() if on_scale else (a, b)
        prior = Prior(family, (0.0, 0.0), log, max(lower, a), min(upper, b))
    else:
        prior = Prior(family, (a, b), log, max(lower, 0.0) if family in _POSITIVE else lower, upper)
    if not (prior.lower < prior.upper and prior.mass > 0):
        raise row.error("the prior has no mass between the bounds. Change one or the other.")
    return prior


def _moved_in(start: float, end: float, other: float, log: bool) -> float | None:
    """If the start is on an end or beyond, the point just inside. All are on the parameter's scale."""
    # A bound of zero has no size, so there the margin is a share of the width.
    margin, inward = _MARGIN * max(abs(end), 1.0 if log else min(abs(other - end), 1.0)), np.sign(other - end)
    is_near = math.isfinite(end) and inward * (start - end) <= margin * bool(log or end)
    return end + inward * margin if is_near else None


def _inside(nominal: float, lower: float, upper: float, log: bool) -> float:
    """The start: the nominal value, but strictly between the bounds. Without one, their middle."""
    low, high, start = _scaled(lower, log), _scaled(upper, log), _scaled(nominal, log)
    moved = [own for ends in ((low, high), (high, low)) if (own := _moved_in(start, *ends, log)) is not None]
    if math.isnan(nominal):
        start = (low + high) / 2 if math.isfinite(high - low) else min(max(0.0, low + 1), high - 1)
    elif moved:
        start = moved[0]
    elif math.isfinite(start):
        return nominal
    else:
        start = min(math.log(_MARGIN), high - 1)  # zero, on a log scale that has no lower end
    return math.exp(start) if log else start


def _is_outside(value: float, lower: float, upper: float) -> bool:
    return value < lower - _ROUNDING * abs(lower) or value > upper + _ROUNDING * abs(upper)


def _bounds(row: Row, nominal: float) -> tuple[float, float]:
    lower, upper = row.number("lowerBound"), row.number("upperBound")
    if lower > upper or math.isinf(nominal):
        raise row.error("`lowerBound` must not be above `upperBound`, and `nominalValue` must be finite.")
    if _is_outside(nominal, lower, upper):
        lower, upper = min(lower, nominal), max(upper, nominal)
        warn(
            f"{row}: the nominal value of {row['parameterId']!r} is outside its bounds, which are "
            f"widened to [{lower:g}, {upper:g}] to hold it. Correct the value or the bounds."
        )
    return lower, upper


def _scale(row: Row, version: int, lower: float, upper: float) -> str:
    default = "log" if 0 < _WIDE * lower <= upper else "lin"
    scale = row.choice("parameterScale", LOG_BASES, default if version == 2 else None)
    if scale != "lin" and lower < 0:
        raise row.error("a parameter on a log scale cannot be negative. Use the scale 'lin'.")
    return scale


def read_parameter(row: Row, version: int) -> float | Estimated:
    """A fixed value, or what is needed to make a variable."""
    flag = as_float(row["estimate"])
    estimated = flag if flag in (0, 1) else row.choice("estimate", ("1", "0", "true", "false")) == "true"
    nominal = row.number("nominalValue", math.nan if estimated else None)
    if not estimated:
        return nominal
    lower, upper = _bounds(row, nominal)
    if lower == upper:
        return lower
    scale = _scale(row, version, lower, upper)
    prior = _prior(row, version, scale, lower, upper)
    if _is_outside(nominal, prior.lower, prior.upper):
        warn(
            f"{row}: the prior of {row['parameterId']!r} is zero at the nominal value, so the start is "
            "the nearest value that the prior allows. Correct the value or the prior."
        )
    return Estimated(prior, scale != "lin", _inside(nominal, prior.lower, prior.upper, scale != "lin"))
