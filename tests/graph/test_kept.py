"""What is kept on disk for a graph must never be served for another."""

import os
import subprocess
import sys

import numba
import numpy as np
import pymc as pm
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
import pytest
from pytensor.compile.builders import OpFromGraph
from pytensor.gradient import disconnected_grad
from pytensor.tensor.elemwise import Elemwise

import pmprofile as pmp
from pmprofile._graph import kept as module
from pmprofile._graph.kept import fingerprint, kept
from pmprofile._likelihood.unconstrained.coordinates import Coordinates
from pmprofile._likelihood.unconstrained.rest import POSTERIOR, UNCONSTRAINED
from pmprofile._native import disk, exporting
from pmprofile._native import kernels as native
from tests.decay import DATA, TIMES, quiet_fit, rhs

LONG = np.arange(5000.0)
GRAPHS = [
    lambda x, y: x - y,
    lambda x, y: y - x,
    lambda x, y: x - x,
    lambda x, y: x + y,
    lambda x, y: x - disconnected_grad(y),
    lambda x, y: x * 0.1,
    lambda x, y: x * np.nextafter(0.1, 1),
    lambda x, y: x[0] * LONG,
    lambda x, y: x[0] * np.where(LONG == 2500, 0, LONG),
    lambda x, y: x[1] * LONG,
    lambda x, y: x[:1],
    lambda x, y: x[1:],
    lambda x, y: pt.outer(x, y).sum(axis=0),
    lambda x, y: pt.outer(x, y).sum(axis=1),
    lambda x, y: x,
    lambda x, y: y,
]


def key_of(make, y_shape=(2,)):
    x, y = pt.dvectors("x", "y")
    return fingerprint([make(x, y)], {x: (2,), y: y_shape})


def test_equal_graphs_share_a_key_and_no_others_do():
    keys = [key_of(make) for make in GRAPHS]
    assert keys == [key_of(make) for make in GRAPHS]
    assert len({*keys, key_of(GRAPHS[0], (1,)), None}) == len(GRAPHS) + 2


class Doubled(ps.Sqr):
    def impl(self, x):
        return 2 * x


def test_a_users_own_code_has_no_key():
    inner = pt.dvector()
    assert key_of(lambda x, y: Elemwise(Doubled())(x)) is None
    assert key_of(lambda x, y: OpFromGraph([inner], [inner**2], pullback=lambda i, o, g: g)(x)) is None


def test_a_damaged_or_unwritable_store_costs_only_time(tmp_path, monkeypatch):
    x, calls = pt.dscalar(), []

    def derived():
        return kept("label", [x * 2], {x: ()}, lambda: calls.append(1) or len(calls))

    monkeypatch.setattr(module, "_FOLDER", tmp_path / "store")
    assert [derived(), derived()] == [1, 1]
    (file,) = (tmp_path / "store").iterdir()
    file.write_bytes(file.read_bytes()[:-2])
    assert [derived(), derived()] == [2, 2]
    with pytensor.config.change_flags(numba__cache=False):
        assert derived() == 3
    monkeypatch.setattr(module, "_FOLDER", file / "under a file")
    assert [derived(), derived()] == [4, 5]


def coordinates_with(prior):
    with pm.Model() as model:
        series = pmp.Observed("y", pm.Normal, mu="x", sigma=1, times=TIMES, observed=DATA)
        pmp.ProfiledODE("x", rhs, params={"k": prior()}, initial={"x": 4}, observations=[series])
    return Coordinates.of(model)


def prior_at_one(power):
    """A distribution whose name and parameters stay the same while its code changes."""
    own = coordinates_with(lambda: pm.CustomDist("k", 3.0, logp=lambda value, scale: -scale * value**power))
    return [np.squeeze(part) for part in own.rest(np.ones(1), POSTERIOR)]


@pytest.mark.parametrize("power", [2, 4])
def test_an_edited_prior_is_noticed(power):
    np.testing.assert_allclose(prior_at_one(power), [3, 3 * power, 3 * power * (power - 1)])


def bounded(lower, upper):
    return {"default_transform": pm.distributions.transforms.Interval(lower, upper), "initval": 1.5}


def shifted(by):
    interval = pm.distributions.transforms.Interval(bounds_fn=lambda *inputs: (by, None))
    return {"default_transform": interval}


PRIORS = [
    lambda: pm.HalfNormal("k", 1),
    lambda: pm.HalfNormal("k", 2),
    lambda: pm.HalfCauchy("k", 2),
    lambda: pm.HalfNormal("k", 2, default_transform=None),
    lambda: pm.HalfNormal("k", 2, **bounded(0, 3)),
    lambda: pm.HalfNormal("k", 2, **bounded(0, 4)),
    lambda: pm.HalfNormal("k", 2, **bounded(1, None)),
    lambda: pm.HalfNormal("k", 2, **shifted(0.1)),
    lambda: pm.HalfNormal("k", 2, **shifted(0.2)),
    lambda: pm.HalfNormal("k", 2, shape=2).sum(),
    lambda: pm.HalfNormal("k", pm.HalfNormal("scale")),
    lambda: pm.HalfNormal("scale") * pm.HalfNormal("k"),
    lambda: pm.HalfNormal("k", pm.Data("scale", 3.0)),
    lambda: pm.HalfNormal("k", pm.Data("scale", 4.0)),
    lambda: pm.TruncatedNormal("k", 1, 2, lower=0),
    lambda: pm.TruncatedNormal("k", 1, 2, upper=3),
    lambda: pm.TruncatedNormal("k", 1, 2, lower=0, upper=3),
]


def test_similar_priors_are_told_apart(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "_FOLDER", tmp_path)
    for prior in PRIORS * 2:  # written, and then read
        coordinates = coordinates_with(prior)
        model = coordinates.model
        point = {
            v: np.full(shape, 0.3) for v, shape in zip(model.value_vars, coordinates.shapes, strict=True)
        }
        for target in (POSTERIOR, UNCONSTRAINED):
            logp = model.logp(model.free_RVs, jacobian=target == UNCONSTRAINED).eval(
                point, mode="FAST_COMPILE"
            )
            assert -coordinates.rest(np.full(coordinates.size, 0.3), target)[0] == pytest.approx(logp, 1e-6)


def truncated_prior():
    """Minus its log density at 1, which is half a standard deviation from the mode."""
    return coordinates_with(lambda: pm.TruncatedNormal("k", 0, 2, lower=0)).rest(np.zeros(1), POSTERIOR)[0]


def test_a_new_process_derives_nothing():
    prior_at_one(2)
    value = truncated_prior()
    assert value == pytest.approx(1 / 8 + np.log(2 * np.pi) / 2, 1e-6)
    script = (
        "import pytensor.gradient as g, tests.graph.test_kept as t\n"
        "g._populate_grad_dict = None\n"
        "assert t.prior_at_one(2) == [3, 6, 6]\n"
        "t.pm.Model.logp = None\n"
        f"assert t.truncated_prior() == {value}"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def fitted_rate(rhs=rhs, prior=lambda: pm.HalfFlat("k"), mu="x"):
    with pm.Model():
        series = pmp.Observed("y", pm.Normal, mu=mu, sigma=0.01, times=TIMES, observed=4 * np.exp(-TIMES / 2))
        pmp.ProfiledODE("x", rhs, params={"k": prior()}, initial={"x": 4}, observations=[series], lam=np.inf)
        return quiet_fit(starts=1).point["k"]


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
@pytest.mark.parametrize("gain", [1.0, 2.0])
def test_an_op_that_is_defined_again_is_compiled_again(gain):
    """As when a notebook's cell is edited. The rate is right only if each place sees the new gain."""

    class Gain(ps.UnaryScalarOp):
        def output_types(self, types):
            return [ps.float64]

        def impl(self, t, gain=gain):
            return gain + 0 * t

    op = Elemwise(Gain())
    found = fitted_rate(
        lambda t, x, p: {"x": -p.k * op(t) * x.x},
        lambda: pm.HalfFlat("k") * op(pt.constant(1.0)),
        lambda t, x, p: x.x * op(t) / gain,
    )
    assert found == pytest.approx(0.5 / gain**2, rel=1e-3)


def test_a_wrapped_function_has_no_key():
    assert key_of(lambda x, y: x * wrapped(pt.constant(np.float64(1)))) is None


@pytensor.wrap_py([pt.dscalar], [pt.dscalar])
def wrapped(value):
    return value


def test_a_full_cache_drops_what_was_used_longest_ago(tmp_path, monkeypatch):
    monkeypatch.setattr(disk, "MOST_BYTES", 1000)
    quota = disk.Quota("ours")
    (tmp_path / "theirs").write_bytes(bytes(5000))
    for index in range(20):
        (file := tmp_path / f"ours{index}").write_bytes(bytes(200))
        os.utime(file, (100 if index == 0 else index, index))
        quota.charge(tmp_path, 200)
    assert {file.name for file in tmp_path.iterdir()} == {"theirs", "ours0", "ours17", "ours18", "ours19"}


def test_single_precision():
    script = "import tests.graph.test_kept as t\nassert abs(t.fitted_rate() - 0.5) < 1e-3"
    flags = f"{os.environ.get('PYTENSOR_FLAGS', '')},floatX=float32"
    subprocess.run([sys.executable, "-c", script], check=True, env=os.environ | {"PYTENSOR_FLAGS": flags})


def test_a_damaged_or_full_cache_of_kernels_costs_only_time(tmp_path, monkeypatch):
    def doubled():
        monkeypatch.setattr(exporting, "_compiled", {})
        source, value = "def entry(x):\n    x[0] *= 2\n", np.array([3.0])
        native.run(native.export("test", source, numba.void(native.FLOATS), {}), value)
        return value[0]

    def full(*arguments):
        raise OSError("No space left on device")

    for owner in (exporting, pytensor.link.numba.cache):
        monkeypatch.setattr(owner, "NUMBA_CACHE_PATH", tmp_path)
    assert doubled() == 6
    (index,) = tmp_path.glob("*.pmprofile_*.nbi")
    index.write_bytes(b"")
    assert doubled() == 6
    monkeypatch.setattr(numba.core.caching.IndexDataCacheFile, "save", full)
    assert doubled() == 6
