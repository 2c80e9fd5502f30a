"""What was observed: a series with a distribution, or with a general loss."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from pytensor.graph.basic import Variable

from pmprofile._graph.operators import symbolic_equality
from pmprofile._model.columns import only_column, read_labels, read_numbers, read_times, same_length
from pmprofile._model.labels import by_row


class Observations:
    """One column of data with its times. Rows whose value is missing are left out."""

    def __init__(self, name: str, times: Any, observed: Any, subject: Any, dims: Any) -> None:
        if not isinstance(name, str):
            raise TypeError(f"A series needs a name as its first argument, not {name!r}.")
        self.name = name
        self._where = where = f"Series {name!r}"
        times, observed = by_row(times, subject, where), by_row(observed, subject, where)
        self._times = read_times(times, f"{where}, `times`")
        self._values = read_numbers(observed, f"{where}, `observed`")
        same_length(f"{where}, `observed`", self._times.size, self._values.size)
        self._labels = read_labels(subject, self._times.size, f"{where}, `subject`")
        self._kept = np.flatnonzero(~np.isnan(self._values))
        if not self._kept.size:
            raise ValueError(f"{where} has no values: it is empty or all are missing. Leave it out.")
        self._symbolic_values = observed if isinstance(observed, Variable) else None
        self._symbolic_times = times if isinstance(times, Variable) else None
        self._dim = single_dim(dims, where)


def single_dim(dims: Any, where: str) -> str | None:
    if isinstance(dims, tuple | list) and len(dims) == 1:
        dims = dims[0]
    if dims is not None and not isinstance(dims, str):
        raise ValueError(f"{where}: `dims` must name one dimension, not {dims!r}.")
    return dims


class Observed(Observations):
    """A series with a distribution. It becomes an observed variable of the model.

    Parameters
    ----------
    name : str
        The name of the observed variable.
    distribution : type or callable
        A univariate PyMC distribution such as ``pm.Normal``, or a function of the `arguments`
        that returns one made with ``.dist``.
    times : array-like
        Numbers, dates or durations, in any order and with repeats.
    observed : array-like or pm.Data
        NaN, ``pd.NA`` and masked values are left out.
    subject : array-like, optional
        Each row's label on the ODE's `dims`.
    dims : str, optional
        The model dimension of the rows. The default is ``f"{name}_row"``, which is also used if
        rows are left out; its coordinate tells which were kept.
    **arguments
        The distribution's arguments. Each is a state's name, a function ``(t, x, p)`` written for
        one time, or a number or model variable with one value or one for each row.
    """

    def __init__(
        self,
        name: str,
        distribution: Any,
        *,
        times: Any,
        observed: Any,
        subject: Any = None,
        dims: str | None = None,
        **arguments: Any,
    ) -> None:
        super().__init__(name, times, observed, subject, dims)
        if isinstance(distribution, Variable) or not callable(distribution):
            raise TypeError(
                f"{self._where}: `distribution` must be a class such as `pm.Normal`, with its "
                "arguments given as keywords."
            )
        self._distribution = getattr(distribution, "dist", distribution)
        self._arguments = {
            name: only_column(by_row(value, subject, f"{self._where}, `{name}`"))
            for name, value in arguments.items()
        }
        if self._distribution is not distribution:  # PyMC would ignore a misspelt argument
            own = inspect.signature(self._distribution).parameters.values()
            known = [p.name for p in own if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
            if wrong := [name for name in arguments if name not in known]:
                raise TypeError(f"{self._where}: {distribution.__name__} takes {known}, not {wrong}.")

    def _make(self, **arguments: Any) -> Any:
        with symbolic_equality():
            return self._distribution(**arguments)


class Loss(Observations):
    """A series with a criterion that need not be a density. It becomes a Potential of the model.

    Parameters
    ----------
    name : str
        The name of the Potential.
    g : callable
        ``g(y, t, x, p)``, the loss of one datum, in PyTensor operations. Smaller is better.
    times, observed, subject
        As for `Observed`.
    """

    def __init__(
        self, name: str, g: Callable[..., Any], *, times: Any, observed: Any, subject: Any = None
    ) -> None:
        super().__init__(name, times, observed, subject, None)
        if not callable(g):
            raise TypeError(f"{self._where}: `g` must be a function (y, t, x, p).")
        self._g = g
