"""All that calls nutpie: its NUTS, in a `Chart`."""

from collections.abc import Callable
from typing import Any

import numpy as np
import nutpie
import xarray as xr

from pmprofile._native.checking import raise_fault
from pmprofile._numerics.transport import compiled_log_density, compiled_position
from pmprofile._posterior.chart import Chart
from pmprofile._types import Floats
from pmprofile._warnings import ignoring

#: The releases of nutpie whose private way of calling a C function is known. It spares each gradient a
#: call of Python. Any other release is given the same function through its public interface.
_KNOWN_RELEASES = ("0.16.",)


def _as_c_function(chart: Chart, start: Callable[[int], Floats]) -> Any:
    from nutpie.compile_pymc import CompiledPyMCModel

    size = chart.centre.size
    return CompiledPyMCModel(
        compiled_logp_func=compiled_log_density(),
        compiled_expand_func=compiled_position(),
        initial_point_func=start,
        shared_data={0: chart},  # keeps its arrays alive
        shared_var_keys={},
        user_data=chart.table.ints,
        n_expanded=size,
        shape_info=(["v"], [slice(0, size)], [(size,)]),
        logp_func=None,
        expand_func=None,
        dims={},
        reparameterized_names=[],
        _n_dim=size,
        _shapes={"v": (size,)},
        _coords={"unconstrained_parameter": [str(i) for i in range(size)]},
    )


def _as_python_function(chart: Chart, start: Callable[[int], Floats]) -> Any:
    from nutpie.compiled_pyfunc import from_pyfunc

    size, function, table = chart.centre.size, compiled_log_density().raw, chart.table.ints

    def for_one_chain() -> Callable[[Floats], tuple[float, Floats]]:
        point, gradient, value = np.empty((3, size))
        addresses = [array.ctypes.data for array in (point, gradient, value, table)]

        def log_density(v: Floats) -> tuple[float, Floats]:
            point[:] = v
            function(size, *addresses)
            return float(value[0]), gradient.copy()

        return log_density

    return from_pyfunc(
        size, for_one_chain, lambda *seeds: lambda v: {"v": v.copy()}, [np.dtype(float)], [(size,)], ["v"],
        make_initial_point_fn=start,
    )  # fmt: skip


def run_nuts(chart: Chart, starts: Floats, rng: np.random.Generator, **settings: Any) -> xr.DataTree:
    """nutpie's tree, whose one variable is v. Each chain begins at a random row of `starts`, also in v."""
    describe = _as_c_function if nutpie.__version__.startswith(_KNOWN_RELEASES) else _as_python_function
    model = describe(chart, lambda seed: starts[np.random.default_rng(seed).integers(len(starts))].copy())
    sampler = nutpie.sample(model, seed=int(rng.integers(2**30)), blocking=False, **settings)
    try:
        with ignoring(UserWarning, "Found chain dimension to be longer"):  # ArviZ's, of a very short run
            return sampler.wait()
    except BaseException:  # nutpie would return ragged chains after Ctrl-C
        sampler.cancel()
        raise
    finally:
        raise_fault()
