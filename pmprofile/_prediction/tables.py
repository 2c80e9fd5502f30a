"""An ODE's rows with the user's own labels."""

import numpy as np
import pandas as pd

from pmprofile._model.problem.problem import Problem
from pmprofile._types import Floats


def row_table(problem: Problem, **columns: Floats) -> pd.DataFrame:
    """Arrays by row, for one series after the other in the user's order, and under the user's index."""
    subjects, tables = problem.schedule.subjects, []
    has_items = len(problem.rows.series) > len(problem.rows.variables)
    for series in problem.rows.variables:
        owners = problem.rows.owners[series.positions]
        own = {
            "series": series.name,
            "subject": np.zeros_like(owners) if subjects is None else subjects[owners],
            "time": series.listed.times,
            **({"item": series.listed.items} if has_items else {}),
        }
        tables.append(
            pd.DataFrame(own | {k: v[series.positions] for k, v in columns.items()}).set_axis(
                series.listed.index
            )
        )
    return pd.concat(tables)
