"""nutpie's NUTS, in a `Chart`."""

import numpy as np
import nutpie
import xarray as xr

from pmprofile._native.checking import raise_fault
from pmprofile._native.sampler import Target
from pmprofile._numerics.transport import compiled_log_density, compiled_position
from pmprofile._posterior.chart import Chart
from pmprofile._types import Floats
from pmprofile._warnings import ignoring


def run_nuts(chart: Chart, starts: Floats, rng: np.random.Generator, **settings: object) -> xr.DataTree:
    """nutpie's tree, whose one variable is v. Each chain begins at a random row of `starts`, also in v."""

    def start(seed: int) -> Floats:
        return starts[np.random.default_rng(seed).integers(len(starts))].copy()

    target = Target(chart.centre.size, compiled_log_density(), compiled_position(), chart.table, start)
    sampler = nutpie.sample(target.for_nutpie(), seed=int(rng.integers(2**30)), blocking=False, **settings)
    try:
        with ignoring(UserWarning, "Found chain dimension to be longer"):  # ArviZ's, of a very short run
            return sampler.wait()
    except BaseException:  # nutpie would return ragged chains after Ctrl-C
        sampler.cancel()
        raise
    finally:
        raise_fault()
