"""The parameter table: fixed values, and variables with their bounds, scales and priors."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point
from pymc.logprob.abstract import _logprob
from pymc.logprob.transforms import IntervalTransform
from pymc.pytensorf import normalize_rng_param
from pytensor.raise_op import Assert
from pytensor.tensor.random.utils import normalize_size_param
from scipy import stats

from pmprofile._formats.petab.batching import batched
from pmprofile._formats.petab.files import Row, as_float
from pmprofile._warnings import warn

#: Each family of two numbers, in SciPy for its mass between the bounds, and in PyMC for the graph.
_FAMILIES: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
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


def _on_scale(z: Any, below: bool, above: bool, lower: Any, upper: Any) -> Any:
    """From the whole line to between the bounds. `below` and `above` tell which are finite."""
    if below and above:
        return lower + (upper - lower) * pt.sigmoid(z)
    return lower + pt.exp(z) if below else upper - pt.exp(z) if above else z


def _backward(z: Any, log: bool, *bounds: Any) -> Any:
    return pt.exp(_on_scale(z, *bounds)) if log else _on_scale(z, *bounds)


def _forward(value: Any, log: bool, below: bool, above: bool, lower: Any, upper: Any) -> Any:
    value = pt.log(value) if log else value
    if below and above:
        return pt.log(value - lower) - pt.log(upper - value)
    return pt.log(value - lower) if below else pt.log(upper - value) if above else value


def _log_jacobian(z: Any, log: bool, below: bool, above: bool, lower: Any, upper: Any) -> Any:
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

    def args_fn(self, *inputs: Any) -> tuple[float | None, ...]:
        return tuple(bound if math.isfinite(bound) else None for bound in (self.lower, self.upper))

    def forward(self, value: Any, *inputs: Any) -> Any:
        return batched(_forward, value, self._options, self._ends)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return batched(_backward, value, self._options, self._ends)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return batched(_log_jacobian, value, self._options, self._ends)


@dataclass(frozen=True)
class Prior:
    """A distribution of the value, or with `log` of its natural logarithm, cut off at the bounds."""

    family: str  # "uniform", which needs no numbers, or one of `_FAMILIES`
    numbers: tuple[float, float]
    log: bool
    lower: float
    upper: float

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
    value: Any, family: str, log: bool, a: Any, b: Any, lower: Any, upper: Any, log_mass: Any
) -> Any:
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

    @classmethod
    def of(cls, prior: Prior, start: float, *, size: Any = None, rng: Any = None) -> Any:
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

    def rv_op(self, *, size: Any = None, rng: Any = None) -> Any:
        return self.of(self.prior, self.start, size=size, rng=rng)


@_support_point.register(ParameterRV)
def _start(op: ParameterRV, variable: Any, rng: Any, size: Any) -> Any:
    start = pt.constant(np.float64(op.start))
    return pt.full(size, start) if variable.ndim else start


@_logprob.register(ParameterRV)
def _logp(op: ParameterRV, values: Sequence[Any], *inputs: Any, **kwargs: Any) -> Any:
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

    def add_to(self, model: pm.Model, name: str) -> Any:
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


def _prior(row: Row, version: int, scale: str, lower: float, upper: float) -> Prior:
    kind_column, column = _PRIOR_COLUMNS[version]
    kind = row.choice(
        kind_column, _PRIORS[version].split(), "parameterScaleUniform" if version == 1 else "uniform"
    )
    on_scale = kind.startswith("parameterScale")
    log = scale != "lin" if on_scale else kind.startswith("log")
    family = kind.lower().removeprefix("parameterscale").removeprefix("log").removeprefix("-")
    lower = max(lower, 0.0) if log else lower
    if family == "uniform" and not row[column]:
        return Prior(family, (0.0, 0.0), log, lower, upper)
    if family in _SPECIAL_CASES:
        family, a, b = _SPECIAL_CASES[family](*_prior_numbers(row, column, 1))
    else:
        unit = math.log(10) if on_scale and scale == "log10" else 1.0
        a, b = (unit * number for number in _prior_numbers(row, column, 2))
    if family == "uniform":
        with np.errstate(over="ignore"):
            a, b = np.exp([a, b]).tolist() if on_scale and log else (a, b)
        prior = Prior(family, (0.0, 0.0), log, max(lower, a), min(upper, b))
    else:
        positive = family in ("gamma", "weibull")
        if not (math.isfinite(a + b) and b > 0 and (a > 0 or not positive)):
            raise row.error(
                f"`{column}` is {row[column]!r}, but a prior's scale and shape must be above zero."
            )
        prior = Prior(family, (a, b), log, max(lower, 0.0) if positive else lower, upper)
    if not (prior.lower < prior.upper and prior.mass > 0):
        raise row.error("the prior has no mass between the bounds. Change one or the other.")
    return prior


def _inside(nominal: float, lower: float, upper: float, log: bool) -> float:
    """The start: the nominal value, but strictly between the bounds. Without one, their middle."""
    low, high = _scaled(lower, log), _scaled(upper, log)
    if math.isnan(nominal):
        start = (low + high) / 2 if math.isfinite(high - low) else min(max(0.0, low + 1), high - 1)
    else:
        start = _scaled(nominal, log)
        # A bound of zero has no size, so there the margin is a share of the width.
        margins = [_MARGIN * max(abs(end), 1.0 if log else min(high - low, 1.0)) for end in (low, high)]
        if math.isfinite(low) and start <= low + margins[0] * bool(log or low):
            start = low + margins[0]
        elif math.isfinite(high) and start >= high - margins[1] * bool(log or high):
            start = high - margins[1]
        elif math.isfinite(start):
            return nominal
        else:
            start = min(math.log(_MARGIN), high - 1)  # zero, on a log scale that has no lower end
    return math.exp(start) if log else start


def _is_outside(value: float, lower: float, upper: float) -> bool:
    return value < lower - _ROUNDING * abs(lower) or value > upper + _ROUNDING * abs(upper)


def read_parameter(row: Row, version: int) -> float | Estimated:
    """A fixed value, or what is needed to make a variable."""
    estimated = row.choice("estimate", ("1", "0", "true", "false", "1.0", "0.0")) in ("1", "true", "1.0")
    nominal = row.number("nominalValue", math.nan if estimated else None)
    if not estimated:
        return nominal
    lower, upper = row.number("lowerBound"), row.number("upperBound")
    if lower > upper or math.isinf(nominal):
        raise row.error("`lowerBound` must not be above `upperBound`, and `nominalValue` must be finite.")
    wide = version == 2 and lower > 0 and upper >= _WIDE * lower
    scale = row.choice(
        "parameterScale", ("lin", "log", "log10"), "log" if wide else "lin" if version == 2 else None
    )
    if _is_outside(nominal, lower, upper):
        lower, upper = min(lower, nominal), max(upper, nominal)
        warn(
            f"{row}: the nominal value of {row['parameterId']!r} is outside its bounds, which are "
            f"widened to [{lower:g}, {upper:g}] to hold it. Correct the value or the bounds."
        )
    if lower == upper:
        return lower
    if scale != "lin" and lower < 0:
        if row["parameterScale"]:
            raise row.error("a parameter on a log scale cannot be negative. Use the scale 'lin'.")
        scale = "lin"
    prior = _prior(row, version, scale, lower, upper)
    if _is_outside(nominal, prior.lower, prior.upper):
        warn(
            f"{row}: the prior of {row['parameterId']!r} is zero at the nominal value, so the start is "
            "the nearest value that the prior allows. Correct the value or the prior."
        )
    return Estimated(prior, scale != "lin", _inside(nominal, prior.lower, prior.upper, scale != "lin"))
