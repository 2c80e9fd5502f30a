"""Matching pandas and xarray objects to subjects by their labels, and not by their order."""

from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from pytensor.graph.basic import Variable

from pmprofile._model.reading.columns import each_label, known_values, only_column, shape_of
from pmprofile._types import Ints, Value
from pmprofile._warnings import warn

_BY_POSITION = "To use its values in the order that they have, pass `.to_numpy()`."

type Labelled = pd.Series | pd.DataFrame | xr.DataArray
#: The labels of a model's dimensions, as PyMC keeps them.
type Coords = Mapping[str, Sequence[object] | None]


def _labels(value: Value) -> pd.Index | None:
    """The labels of the first axis. The numbering that pandas gives by default is not labels."""
    if isinstance(value, xr.DataArray):
        return value.indexes.get(value.dims[0]) if value.ndim else None
    if not isinstance(value, pd.Series | pd.DataFrame):
        return None
    index = value.index
    default = isinstance(index, pd.RangeIndex) and (index.start, index.step, index.name) == (0, 1, None)
    return None if default else index


def _objects(labels: Iterable[object]) -> pd.Index:
    """Labels of any type as an index that can be compared with any other."""
    return pd.Index(list(labels), dtype=object, tupleize_cols=False)


def _taken(value: Labelled, positions: Ints) -> Labelled:
    return value[positions] if isinstance(value, xr.DataArray) else value.iloc[positions]


def _order(labels: pd.Index, subjects: pd.Index, where: str) -> Ints:
    """Where each subject is among `labels`, which must name each once and nothing else."""
    own, wanted = _objects(labels), _objects(subjects)
    faults = {
        "it has no value for": wanted[~wanted.isin(own)],
        "there is no subject": own[~own.isin(wanted)],
        "it repeats": own[own.duplicated()],
    }
    if found := [f"{fault} {list(which[:5])}" for fault, which in faults.items() if len(which)]:
        raise ValueError(
            f"{where} has labels that do not match the subjects of {subjects.name!r}: "
            f"{', and '.join(found)}. Index it by subject. {_BY_POSITION}"
        )
    return own.get_indexer(wanted)


def by_subject(
    value: Value, subjects: pd.Index | None, where: str, dims: Collection[str] = ()
) -> tuple[Value, bool | None]:
    """`value` in the order of the subjects, and whether its labels say that it has an item for each.

    That is None if it has no labels. `dims` are the model's dimensions: an axis that is named after
    another of them is not the subjects', whatever its length.
    """
    if isinstance(value, pd.DataFrame):
        value = only_column(value)
    if subjects is None:
        return value, None
    if isinstance(value, Mapping):
        items = list(value.values())
        return [items[i] for i in _order(_objects(value), subjects, where)], True
    if isinstance(value, xr.DataArray) and subjects.name in value.dims:
        value = value.transpose(subjects.name, ...)
        if _labels(value) is None and len(value) != len(subjects):
            raise ValueError(f"{where} has length {len(value)}, but there are {len(subjects)} subjects.")
    if _axis_name(value) in set(dims) - {subjects.name} and not _has_just(value, subjects):
        return value, False
    return _by_labels(value, subjects, where)


def _axis_name(value: Value) -> object:
    if isinstance(value, xr.DataArray) and value.ndim:
        return value.dims[0]
    return getattr(_labels(value), "name", None)


def _has_just(value: Value, subjects: pd.Index) -> bool:
    """Whether the labels of the first axis are the subjects."""
    labels = _labels(value)
    return labels is not None and set(labels) == set(subjects)


def _by_labels(value: Value, subjects: pd.Index, where: str) -> tuple[Value, bool | None]:
    if isinstance(value, pd.DataFrame) and _has_just(value.T, subjects):
        value = value.iloc[:, _order(value.columns, subjects, where)]
        if not _has_just(value, subjects):  # a column for each subject
            return value.T, True
    if (labels := _labels(value)) is None:
        return value, None
    if (
        _axis_name(value) == subjects.name
        or len(labels) == len(subjects)
        or _objects(labels).isin(subjects).any()
    ):
        return _taken(value, _order(labels, subjects, where)), True
    return value, False


def names_subjects(value: Value, subjects: pd.Index | None, n_rows: int, where: str) -> bool:
    """Whether a value that could have an item for each of `n_rows` rows has one for each subject."""
    labels = _labels(value)
    if subjects is None or (labels is None and not isinstance(value, Mapping)):
        return False
    if labels is None or labels.name == subjects.name or len(labels) != n_rows:
        return True
    if not pd.api.types.is_numeric_dtype(labels):
        return bool(_objects(labels).isin(subjects).any())
    if n_rows > 1 and set(labels) == set(subjects):
        raise ValueError(
            f"{where} has an index that could be the subjects or the rows. To match it by subject, "
            f"name the index with `.rename_axis({subjects.name!r})`. {_BY_POSITION}"
        )
    return False


def subjects_in_index(times: Value, subjects: pd.Index | None, where: str) -> pd.Index | None:
    """For times that came without `subject=`: their index if that names subjects, and otherwise None."""
    labels = _labels(times)
    return labels if labels is not None and names_subjects(times, subjects, len(labels), where) else None


def of_one_subject(
    value: Value, subject: object, subjects: pd.Index | None, n_rows: int, where: str
) -> Value:
    """A value for rows that all belong to `subject`. If it is indexed by subject, that one's own."""
    labels = _labels(value)
    if subjects is None or labels is None or not labels.is_unique or len(labels) != len(subjects):
        return value
    if not names_subjects(value, subjects, n_rows, where):
        return value
    return np.asarray(value)[_order(labels, subjects, where)[subjects.get_loc(subject)]]


def warn_of_other_order(value: Value, coords: Coords, where: str) -> None:
    """A state's items have no labels, so a vector is used by position. That may not be what was meant."""
    axes = value.indexes.values() if isinstance(value, xr.DataArray) else getattr(value, "axes", [])
    for labels in axes:
        same = {k: list(v) for k, v in coords.items() if v is not None and set(v) == set(labels)}
        if same and list(labels) not in same.values() and not isinstance(labels, pd.RangeIndex):
            warn(
                f"{where} has the labels of {next(iter(same))!r} in another order than the model's "
                f"coordinate. It is used in its own order. Sort it with `.loc`. {_BY_POSITION}"
            )


def by_row(value: Value, subject: Value | None, where: str, *, bare: bool = False) -> Value:
    """A column that goes with the column `subject`. If it is indexed by subject, each row gets its own.

    Any other column goes by position. An index of numbers may only count the rows of a table, so it
    is taken for subjects only if it has exactly their labels. `bare` drops the labels of a column
    once it has one value for each row, so that they are not matched again.
    """
    if (labels := _labels(value)) is None or subject is None:
        return value
    subject = known_values(subject, f"{where}, `subject`") if isinstance(subject, Variable) else subject
    if not (shape := shape_of(subject)):
        return value
    theirs = _labels(subject)
    if theirs is None or not theirs.equals(labels) or theirs.name != labels.name:  # not of one table
        value = _in_rows(value, labels, _objects(each_label(subject, shape[0], f"{where}, `subject`")), where)
    return np.asarray(only_column(value)) if bare and shape_of(value)[0] == shape[0] else value


def _in_rows(value: Labelled, labels: pd.Index, rows: pd.Index, where: str) -> Labelled:
    own = _objects(labels)
    if own.equals(rows) or not own.isin(rows).any():
        return value
    if pd.api.types.is_numeric_dtype(labels):
        if set(own) != set(rows):
            return value
        if labels.name is None and len(own) == len(rows):
            raise ValueError(
                f"{where} has an index that could be the subjects or the rows. To match it by subject, "
                f"give the index a name with `.rename_axis`. {_BY_POSITION}"
            )
    if not own.is_unique or not rows.isin(own).all():
        raise ValueError(
            f"{where} is indexed by subject, but its labels do not match those in `subject`. "
            f"Give it one value for each subject. {_BY_POSITION}"
        )
    return _taken(value, own.get_indexer(rows))
