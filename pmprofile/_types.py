"""Names for the kinds of value that every layer passes around."""

from collections.abc import Mapping, Sequence
from datetime import date, timedelta
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr
    from pymc.model.core import BaseModel
    from pytensor.tensor.variable import TensorVariable

type Floats = NDArray[np.float64]
type Flags = NDArray[np.bool_]
type Ints = NDArray[np.int64]

type Tensor = TensorVariable
type Model = BaseModel
type Seed = int | np.random.Generator | None
#: A user's numbers, times or labels, from any library of tables. One value stands for a column of it.
type Column = ArrayLike | Sequence[object] | date | timedelta | pd.Series | pd.Index | xr.DataArray | Tensor
#: A user's number, array or model variable. It may be labelled by subject.
type Value = Column | pd.DataFrame | Mapping[object, object]
