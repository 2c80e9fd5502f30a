"""Arrays and small facts as one group of a DataTree, and back."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr


def group_of(facts: dict[str, Any], **arrays: Any) -> xr.Dataset:
    """Arrays with dimensions of their own, and small facts as JSON, which every backend keeps whole."""
    variables = {
        name: ([f"{name}_{axis}" for axis in range(np.ndim(value))], value)
        for name, value in arrays.items()
        if value is not None
    }
    return xr.Dataset(variables, attrs={"facts": json.dumps(facts)})


def read_group(node: xr.DataTree) -> dict[str, Any]:
    return {
        **json.loads(node.attrs["facts"]),
        **{name: value.to_numpy() for name, value in node.data_vars.items()},
    }


def split_by(joined: Any, sizes: Sequence[int]) -> list[Any]:
    return np.split(joined, np.cumsum(sizes)[:-1])
