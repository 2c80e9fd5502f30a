"""Handing a compiled log density to nutpie."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pmprofile._native.calling import Compiled, Table, handed
from pmprofile._native.releases import is_tested, relying_on
from pmprofile._types import Floats


@dataclass(frozen=True, eq=False)
class Target:
    """A density of one vector, v. Its two C functions have nutpie's signatures, and end with `table`."""

    size: int
    log_density: Compiled
    position: Compiled
    table: Table
    #: From a seed to a chain's first point.
    start: Callable[[int], Floats]

    def for_nutpie(self) -> object:
        """What `nutpie.sample` takes. Its private way of calling a C function spares each gradient a call
        of Python. An untested release is given the same function through its public interface."""
        with relying_on("nutpie"):
            return self._as_c_function() if is_tested("nutpie") else self._as_python_function()

    def _as_c_function(self) -> object:
        from nutpie.compile_pymc import CompiledPyMCModel

        size = self.size
        return CompiledPyMCModel(
            compiled_logp_func=self.log_density,
            compiled_expand_func=self.position,
            initial_point_func=self.start,
            shared_data={0: self.table},  # keeps its arrays alive
            shared_var_keys={},
            user_data=self.table.ints,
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

    def _for_one_chain(self) -> Callable[[Floats], tuple[float, Floats]]:
        point, gradient, value = np.empty((3, self.size))
        addresses = [handed(array) for array in (point, gradient, value, self.table.ints)]

        def log_density(v: Floats) -> tuple[float, Floats]:
            point[:] = v
            self.log_density.raw(self.size, *addresses)
            return float(value[0]), gradient.copy()

        return log_density

    def _as_python_function(self) -> object:
        from nutpie.compiled_pyfunc import from_pyfunc

        return from_pyfunc(
            self.size, self._for_one_chain, lambda *seeds: lambda v: {"v": v.copy()},
            [np.dtype(float)], [(self.size,)], ["v"], make_initial_point_fn=self.start,
        )  # fmt: skip
