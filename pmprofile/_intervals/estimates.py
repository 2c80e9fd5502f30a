"""Estimates of every free variable and Deterministic, with Wald intervals inside their support."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri, stdtrit

from pmprofile._graph.tracing import unknown
from pmprofile._intervals.covariance import Geometry
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from pmprofile._types import Floats, Ints

REGULAR, ON_BOUND, UNIDENTIFIED, UNUSED = range(4)
#: A value that is not bounded grows at least this much as z goes twice as far. A correlation passes the
#: second.
_UNBOUNDED, _NEARLY_ONE = 1.5, 0.5


def normal_quantile(ci_prob: float) -> float:
    if not 0 < ci_prob < 1:
        raise ValueError(f"`ci_prob` must be between 0 and 1, such as 0.95, not {ci_prob!r}.")
    return float(ndtri((1 + ci_prob) / 2))


def row_labels(model: Any, point: Mapping[str, Any]) -> list[str]:
    """ArviZ's label for each item of each variable."""
    labels = []
    for name, value in point.items():
        dims = model.named_vars_to_dims.get(name) or [None] * np.ndim(value)
        axes = [model.coords.get(dim) or range(size) for dim, size in zip(dims, np.shape(value), strict=True)]
        labels += [name + (f"[{', '.join(map(str, key))}]" if key else "") for key in product(*axes)]
    return labels


def select_rows(labels: Sequence[str], names: Sequence[str] | str, kind: str = "variable") -> list[int]:
    """The rows with these labels, or that are items of variables with these names."""
    rows = []
    for name in [names] if isinstance(names, str) else names:
        own = [row for row, label in enumerate(labels) if label == name or label.startswith(f"{name}[")]
        if not own:
            known = list(dict.fromkeys(label.partition("[")[0] for label in labels))
            raise unknown(name, kind, known, "`states`" if kind == "state" else "`var_names`")
        rows += own
    return list(dict.fromkeys(rows))


def flattened(point: Mapping[str, Any]) -> Floats:
    return np.concatenate([np.ravel(value) for value in point.values()], dtype=float)


@dataclass(frozen=True, eq=False)
class Link:
    """Maps each value's support onto the whole line."""

    lower: Floats
    upper: Floats

    def _by_kind(self, both: Any, below: Any, above: Any, neither: Any) -> Floats:
        low, high = np.isfinite(self.lower), np.isfinite(self.upper)
        return np.select([low & high, low, high], [both, below, above], neither)

    def forward(self, value: Floats) -> tuple[Floats, Floats]:
        """The linked value and its derivative."""
        with np.errstate(all="ignore"):
            up, down = value - self.lower, self.upper - value
            linked = self._by_kind(logit(up / (up + down)), np.log(up), -np.log(down), value)
            return linked, self._by_kind(1 / up + 1 / down, 1 / up, 1 / down, 1.0)

    def backward(self, linked: Floats) -> Floats:
        with np.errstate(all="ignore"):
            both = self.lower + (self.upper - self.lower) * expit(linked)
            return self._by_kind(both, self.lower + np.exp(linked), self.upper - np.exp(-linked), linked)

    def __getitem__(self, rows: Any) -> "Link":
        return Link(self.lower[rows], self.upper[rows])


def find_support(coordinates: Coordinates, z: Floats, covariance: Floats) -> Link:
    """The bounds that each reported value keeps as z ranges far and wide.

    PyMC knows no support for a Deterministic, so it is found by trial: a bound is where the value
    comes to rest, or zero if its sign never changes. Values that need a solve are tried nearby only.
    `covariance` may be just the diagonal.
    """
    rng, value = np.random.default_rng(0), flattened(coordinates.report.point(z))
    spread = np.sqrt(np.nan_to_num(np.abs(covariance if covariance.ndim == 1 else np.diag(covariance))))
    signs = np.vstack([np.ones(z.size), rng.choice([-1.0, 1.0], (7, z.size))])
    signs = np.vstack([signs, -signs])
    reach = np.where(
        coordinates.transformed, 1 + np.abs(z) / 30, np.maximum(np.maximum(np.abs(z), spread), 1)
    )
    far, further = (
        np.array(
            [flattened(coordinates.report.point(z + radius * reach * sign, solved=False)) for sign in signs]
        )
        for radius in (30, 60)
    )
    plain, bounds = far.shape[1], []
    near = value[None]
    if coordinates.report.solved:
        steps = 2 * signs * spread
        if covariance.ndim == 2:
            values, vectors = np.linalg.eigh(np.nan_to_num(covariance))
            steps = 2 * signs @ (vectors * np.sqrt(np.abs(values))).T
        near = np.array([value, *(flattened(coordinates.report.point(z + step)) for step in steps)])
    for side in (1, -1):
        with np.errstate(all="ignore"):
            first, second = (np.fmin.reduce(side * trial) for trial in (far, further))
            span = np.fmax.reduce(side * far) - second
            rests = np.abs(first - second) <= 1e-6 * np.where(
                np.abs(second) > 1e-20, np.abs(second), np.minimum(span, 1)
            )
            bound = np.where(
                rests & (second <= side * value[:plain]), np.where(np.abs(second) > 1e-20, second, 0), -np.inf
            )
        bound = np.r_[bound, np.full(value.size - plain, -np.inf)]
        keeps_sign = np.r_[np.fmin(first, second) >= 0, np.fmin.reduce(side * near)[plain:] > 0]
        bounds.append(side * np.where(np.isinf(bound) & keeps_sign & (side * value > 0), 0.0, bound) + 0.0)
    # A correlation nears its ends too slowly, or in too few directions, to be seen to rest there.
    peaks = [np.fmax.reduce(np.abs(trial)) for trial in (far, further)]
    is_correlation = (
        (peaks[1] <= 1 + 1e-9) & (peaks[1] < _UNBOUNDED * peaks[0]) & (np.fmin.reduce(further) < 0)
    )
    for side, bound in zip((-1, 1), bounds, strict=True):
        bound[:plain][is_correlation & (np.fmax.reduce(further) > 0) & (peaks[1] > _NEARLY_ONE)] = side
    return Link(*bounds)


def classify(value: Floats, jacobian: Floats, link: Link, shape: Geometry, covariance: Floats) -> Ints:
    """Whether each value is regular, on a bound, or not determined."""
    se = np.sqrt(
        np.abs(np.einsum("ri,ij,rj->r", jacobian, np.nan_to_num(covariance), jacobian, optimize=True))
    )
    status = np.full(value.size, REGULAR)
    drift = jacobian[:, shape.edge] @ shape.heading[shape.edge]
    on_edge = np.abs(jacobian[:, shape.edge]).sum(axis=1) > 0.1 * se
    room = np.where(drift < 0, value - link.lower, link.upper - value)
    status[on_edge] = np.where(room < 10 * np.abs(drift), ON_BOUND, UNIDENTIFIED)[on_edge]
    scaled = np.where(shape.edge | shape.unused, 0, jacobian * shape.scale)
    status[((scaled @ shape.flat) ** 2).sum(axis=1) > 1e-5 * (scaled**2).sum(axis=1)] = UNIDENTIFIED
    status[(jacobian[:, shape.unused] != 0).any(axis=1)] = UNUSED
    return status


@dataclass(frozen=True, eq=False)
class Estimates:
    labels: list[str]
    value: Floats
    jacobian: Floats  # by row and z
    link: Link
    status: Ints

    def named(self, status: int) -> str:
        labels = [label for label, own in zip(self.labels, self.status, strict=True) if own == status]
        return ", ".join(labels[:8]) + (f" and {len(labels) - 8} more" if len(labels) > 8 else "")

    def table(self, covariance: Floats, ci_prob: float, units: int | None = None) -> pd.DataFrame:
        """If the estimates rest on few independent `units`, the intervals are Student's for such a sample."""
        quantile, link = normal_quantile(ci_prob), self.link
        if (
            units is not None and units > 1
        ):  # maximum likelihood divides a variance by n, and Student by n - 1
            quantile = stdtrit(units - 1, (1 + ci_prob) / 2) * np.sqrt(units / (units - 1))
        with np.errstate(all="ignore"):
            se = np.sqrt(np.maximum(((self.jacobian @ covariance) * self.jacobian).sum(axis=1), 0))
            linked, slope = link.forward(self.value)
            lower, upper = (
                np.where(se == 0, self.value, link.backward(linked + s * quantile * se * slope))
                for s in (-1, 1)
            )
        bound, open_ = self.status == ON_BOUND, self.status >= UNIDENTIFIED
        low = self.value - link.lower < link.upper - self.value
        columns = {
            "estimate": self.value.copy(),
            "se": np.select([bound, open_], [np.nan, np.inf], se),
            "lower": np.select([open_ | (bound & low), bound], [link.lower, np.nan], lower),
            "upper": np.select([open_ | (bound & ~low), bound], [link.upper, np.nan], upper),
        }
        return pd.DataFrame(columns, index=self.labels)

    def matrix(self, covariance: Floats) -> pd.DataFrame:
        matrix = self.jacobian @ covariance @ self.jacobian.T
        irregular = self.status != REGULAR
        matrix[irregular] = matrix[:, irregular] = np.nan
        (open_,) = np.nonzero(self.status >= UNIDENTIFIED)
        matrix[open_, open_] = np.inf
        return pd.DataFrame(matrix, index=self.labels, columns=self.labels)
