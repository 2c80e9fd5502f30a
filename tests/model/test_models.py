"""Kinds of model, each with default settings against maximum likelihood on a tight solver."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pmprofile as pmp
from tests.oracles import assert_maximum_likelihood, solve


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture(autouse=True)
def model():
    with pm.Model() as model:
        yield model


def positive(*names):
    return {name: pm.HalfFlat(name) for name in names}


def normal(state, times, y, sigma=None, **options):
    sigma = pm.HalfFlat("sigma") if sigma is None else sigma
    return pmp.Observed(f"{state}_data", pm.Normal, mu=state, sigma=sigma, times=times, observed=y, **options)


def fit(**initvals):
    return pmp.fit(initvals=initvals, progressbar=False)


def gaussian(y, mean, sigma):
    return stats.norm.logpdf(y, mean, sigma).sum()


def test_hidden_state_of_an_oscillator(rng):
    t = np.linspace(0, 30, 150)

    def path(a, b, u0, v0):
        return solve(
            lambda t, x: [a - (b + 1) * x[0] + x[0] ** 2 * x[1], b * x[0] - x[0] ** 2 * x[1]], [u0, v0], t
        )[:, 0]

    def rhs(t, x, p):
        return {"u": p.a - (p.b + 1) * x.u + x.u**2 * x.v, "v": p.b * x.u - x.u**2 * x.v}

    y = rng.normal(path(1, 3, 1, 1), 0.2)
    initial = {"u": pm.HalfFlat("u0"), "v": pm.HalfFlat("v0")}
    pmp.ProfiledODE("x", rhs, params=positive("a", "b"), initial=initial, observations=[normal("u", t, y)])
    truth = {"a": 1, "b": 3, "u0": 1, "v0": 1, "sigma": 0.2}
    assert_maximum_likelihood(fit(a=3, b=0.5), lambda v: gaussian(y, path(*v[:4]), v[4]), truth)


def test_logistic_observations_at_random_times(rng):
    t = rng.uniform(0, 10, 600)

    def logit(w, c, x0, v0):
        return solve(lambda t, x: [x[1], -w * x[0] - c * x[1]], [x0, v0], t)[:, 0]

    y = rng.random(t.size) < special.expit(logit(2, 0.2, 3, 0))
    pmp.ProfiledODE(
        "x",
        lambda t, x, p: {"x": x.v, "v": -p.w * x.x - p.c * x.v},
        params={"w": pm.HalfFlat("w"), "c": pm.Flat("c")},
        initial={"x": pm.Flat("x0"), "v": pm.Flat("v0")},
        observations=[pmp.Observed("y", pm.Bernoulli, logit_p="x", times=t, observed=y)],
        t0=0,
    )
    truth = {"w": 2, "c": 0.2, "x0": 3, "v0": 0}
    assert_maximum_likelihood(
        fit(w=6), lambda v: stats.bernoulli.logpmf(y, special.expit(logit(*v))).sum(), truth
    )


@pytest.mark.parametrize("interpolation", ["step", "linear"])
def test_measured_input_and_time(rng, interpolation):
    t, known = np.linspace(0, 10, 60), np.array([0, 1.3, 2.9, 3.05, 6.2, 8.1, 10])
    values = np.array([0, 4, 1, 6, 0, 3, 3.0])

    def supply(t):
        return (
            np.interp(t, known, values)
            if interpolation == "linear"
            else values[np.searchsorted(known, t, "right") - 1]
        )

    def path(k, b):
        return solve(
            lambda t, x: [supply(t) - k * x[0] + b * np.sin(t)], [1], t, jumps=dict.fromkeys(known, np.copy)
        )[:, 0]

    y = rng.normal(path(0.8, 0.5), 0.02)
    pmp.ProfiledODE(
        "tank",
        lambda t, x, p: {"x": p.supply - p.k * x.x + p.b * pt.sin(t)},
        params={**positive("k", "b"), "supply": pmp.Input(known, values, interpolation=interpolation)},
        initial={"x": 1},
        observations=[normal("x", t, y)],
    )
    result = fit()
    assert set(known) <= set(result.knots())
    assert_maximum_likelihood(
        result, lambda v: gaussian(y, path(*v[:2]), v[2]), {"k": 0.8, "b": 0.5, "sigma": 0.02}
    )


@pytest.mark.parametrize(
    ("rate", "breakpoints"),
    [
        (lambda t, p: pt.switch(t < 3.3, p.before, p.after), None),
        (lambda t, p: p.before + (p.after - p.before) * pt.floor(t / 3.3), [3.3]),
    ],
    ids=["found", "named"],
)
def test_jump_in_the_right_hand_side(rng, rate, breakpoints):
    t = np.linspace(0, 6, 40)

    def path(before, after):
        return np.exp(before * np.minimum(t, 3.3) + after * np.maximum(t - 3.3, 0))

    y = rng.normal(path(0.5, -0.7), 0.03)
    params = {"before": pm.Flat("before"), "after": pm.Flat("after")}
    pmp.ProfiledODE(
        "x", lambda t, x, p: {"x": rate(t, p) * x.x}, params=params, initial={"x": 1},
        observations=[normal("x", t, y)], breakpoints=breakpoints,
    )  # fmt: skip
    result = fit()
    assert 3.3 in result.knots()
    assert_maximum_likelihood(
        result, lambda v: gaussian(y, path(*v[:2]), v[2]), {"before": 0.5, "after": -0.7, "sigma": 0.03}
    )


def test_doses_and_a_reset_of_estimated_size(rng):
    t = np.arange(0, 12.5, 0.5)

    def path(k, dose, level, t=t):
        """An observation at the time of an event sees the state before it."""
        early = 0.5 * np.exp(-k * t) + sum(
            n * dose * np.exp(-k * (t - s)) * (t > s) for s, n in [(0, 1), (3, 1), (5.2, 2)]
        )
        late = level * np.exp(-k * (t - 8)) + dose * np.exp(-k * (t - 12)) * (t > 12)
        return np.where(t > 8, late, early)

    y = rng.normal(path(0.4, 2, 5), 0.05)
    dose = pm.HalfFlat("dose")
    events = [
        pmp.Event([0, 3, 5.2, 5.2, 12], add={"x": dose}),
        pmp.Event(8, reset={"x": "level"}),
    ]
    pmp.ProfiledODE(
        "x", lambda t, x, p: {"x": -p.k * x.x}, params=positive("k", "level"), initial={"x": 0.5},
        observations=[normal("x", t, y)], events=events,
    )  # fmt: skip
    result = fit()
    truth = {"k": 0.4, "dose": 2, "level": 5, "sigma": 0.05}
    assert_maximum_likelihood(result, lambda v: gaussian(y, path(*v[:3]), v[3]), truth)
    times = np.array([0, 1e-9, 3, 3 + 1e-9, 8, 12, 13])
    expected = path(*(result.point[name] for name in ("k", "dose", "level")), times)
    np.testing.assert_allclose(result.trajectory(times)[:, 0], expected, atol=5e-3)


def test_subjects_with_their_own_times_doses_and_inputs(rng, model):
    labels = ["b", "a", "c"]
    model.add_coord("subject", labels)
    who = rng.permutation(np.repeat([0, 1, 2], [12, 15, 9]))
    t, amounts, flows = rng.uniform(0.1, 6 + 2 * who), np.array([10.0, 20.0, 5.0]), np.array([0.0, 1.0, 2.0])
    second = np.array([2.0, 3.5, 1.0])

    def path(ka, k0, k1, k2):
        k = np.array([k0, k1, k2])[who]
        doses = sum(
            ka / (ka - k) * (np.exp(-k * s) - np.exp(-ka * s)) for s in (t, np.maximum(t - second[who], 0))
        )
        return amounts[who] * doses + flows[who] / k * (1 - np.exp(-k * t))

    y = rng.normal(path(2, 0.2, 0.3, 0.5), 0.2)
    pmp.ProfiledODE(
        "pk",
        lambda t, x, p: {"gut": -p.ka * x.gut, "C": p.ka * x.gut - p.k * x.C + p.flow},
        params={
            "ka": pm.HalfFlat("ka"),
            "k": pm.HalfFlat("k", dims="subject"),
            "flow": pmp.Input([0, 0, 0], flows, interpolation="step", subject=labels),
        },
        initial={"gut": amounts, "C": 0},
        observations=[normal("C", t, y, subject=np.array(labels)[who])],
        events=[pmp.Event(second, add={"gut": amounts}, subject=labels)],
        dims="subject",
        t0=0,
    )
    result = fit()
    truth = {"ka": 2, "k[b]": 0.2, "k[a]": 0.3, "k[c]": 0.5, "sigma": 0.2}
    assert_maximum_likelihood(result, lambda v: gaussian(y, path(*v[:4]), v[4]), truth)
    assert result.trajectory([0.0]).sel(subject="a", state="gut").item() == pytest.approx(20)


def test_two_odes_share_a_parameter_and_other_data_count(rng):
    t = np.linspace(0, 5, 25)
    first, second = rng.normal(3 * np.exp(-0.6 * t), 0.05), rng.normal(1 / (1 + 0.6 * t), 0.05)
    k, sigma = pm.HalfFlat("k"), pm.HalfFlat("sigma")
    pmp.ProfiledODE(
        "one",
        lambda t, x, p: {"A": -k * x.A},
        params={},
        initial={"A": 3},
        observations=[normal("A", t, first, sigma)],
    )
    ode = pmp.ProfiledODE(
        "two",
        lambda t, x, p: {"B": -p.k * x.B**2},
        params={"k": k},
        initial={"B": 1},
        observations=[normal("B", t, second, sigma)],
    )
    pm.Normal("assay", ode.at([2.0])[0, 0], 0.005, observed=0.45)

    def loglik(v):
        return (
            gaussian(first, 3 * np.exp(-v[0] * t), v[1])
            + gaussian(second, 1 / (1 + v[0] * t), v[1])
            + gaussian(0.45, 1 / (1 + 2 * v[0]), 0.005)
        )

    result = fit()
    assert_maximum_likelihood(result, loglik, {"k": 0.6, "sigma": 0.05})
    assert list(result.deviation.index) == ["one.A", "two.B"]
    with pytest.raises(ValueError, match="which ODE"):
        result.trajectory(t)


def test_age_structured_epidemic_with_21_states(rng):
    ages, t = 7, np.arange(2.0, 62, 3)
    contact, size = 0.3 + np.eye(ages) + 0.4 * rng.random((ages, ages)), rng.uniform(5e3, 2e4, ages)
    seed = np.r_[5.0, np.zeros(ages - 1)]

    def path(beta, gamma, young, old):
        def f(t, x):
            new = beta * np.r_[young, np.ones(ages - 2), old] * x[:ages] * (contact @ (x[ages:] / size))
            return np.r_[-new, new - gamma * x[ages:]]

        return solve(f, np.r_[size - seed, seed], t)[:, ages:]

    def rhs(t, x, p):
        new = p.beta * pt.ones(ages)[[0, -1]].set(p.risk) * x.S * (p.contact @ (x.I / size))
        return {"S": -new, "I": new - p.gamma * x.I, "R": p.gamma * x.I}

    y = rng.poisson(path(0.12, 0.2, 0.6, 1.4))
    pmp.ProfiledODE(
        "sir",
        rhs,
        params={**positive("beta", "gamma"), "risk": pm.HalfFlat("risk", shape=2), "contact": contact},
        initial={"S": size - seed, "I": seed, "R": np.zeros(ages)},
        observations=[
            pmp.Observed(f"cases{a}", pm.Poisson, mu=lambda t, x, p, a=a: x.I[a], times=t, observed=y[:, a])
            for a in (0, 3, 6)
        ],
        t0=0,
    )
    truth = {"beta": 0.12, "gamma": 0.2, "risk[0]": 0.6, "risk[1]": 1.4}
    assert_maximum_likelihood(fit(), lambda v: stats.poisson.logpmf(y, path(*v))[:, [0, 3, 6]].sum(), truth)


def chain(t, x, p):
    return {"A": -p.k1 * x.A, "B": p.k1 * x.A - p.k2 * x.B}


T = np.linspace(0.2, 12, 45)


def chain_b(k1, k2):
    return 10 * k1 / (k1 - k2) * (np.exp(-k2 * T) - np.exp(-k1 * T))


def fit_chain(*observations, **initvals):
    pmp.ProfiledODE(
        "x", chain, params=positive("k1", "k2"), initial={"A": 10, "B": 0}, observations=observations, t0=0
    )
    return fit(k1=3, k2=0.1, **initvals)


def test_sum_of_states_with_an_estimated_scale_factor(rng):
    def mean(k1, k2, scale):
        return scale * (0.2 * 10 * np.exp(-k1 * T) + chain_b(k1, k2))

    y, scale = rng.normal(mean(1.5, 0.3, 40), 3), pm.HalfFlat("scale")
    series = pmp.Observed(
        "y",
        pm.Normal,
        mu=lambda t, x, p: scale * (0.2 * x.A + x.B),
        sigma=pm.HalfFlat("sigma"),
        times=T,
        observed=y,
    )
    truth = {"k1": 1.5, "k2": 0.3, "scale": 40, "sigma": 3}
    assert_maximum_likelihood(fit_chain(series), lambda v: gaussian(y, mean(*v[:3]), v[3]), truth)


def test_proportional_error(rng):
    y, cv = chain_b(1.5, 0.3) * rng.normal(1, 0.1, T.size), pm.HalfFlat("cv")
    result = fit_chain(normal("B", T, y, sigma=lambda t, x, p: cv * x.B))
    assert_maximum_likelihood(
        result,
        lambda v: gaussian(y, chain_b(*v[:2]), v[2] * chain_b(*v[:2])),
        {"k1": 1.5, "k2": 0.3, "cv": 0.1},
    )


@pytest.mark.parametrize("estimated", [False, True])
def test_a_standard_deviation_for_each_row(rng, estimated):
    sd = rng.uniform(0.05, 0.6, T.size)
    y = rng.normal(chain_b(1.5, 0.3), sd)
    truth = {"k1": 1.5, "k2": 0.3} | ({"factor": 1} if estimated else {})
    result = fit_chain(
        normal("B", T, np.where(T[3] == T, np.nan, y), sigma=pm.HalfFlat("factor") * sd if estimated else sd)
    )
    kept = T[3] != T
    assert_maximum_likelihood(
        result, lambda v: gaussian(y[kept], chain_b(*v[:2])[kept], sd[kept] * np.prod(v[2:])), truth
    )


def test_student_t_with_outliers(rng):
    y = chain_b(1.5, 0.3) + 0.1 * rng.standard_t(2, T.size) + 6 * (np.arange(T.size) % 20 == 7)
    series = pmp.Observed(
        "y", pm.StudentT, mu="B", nu=pm.HalfFlat("nu"), sigma=pm.HalfFlat("sigma"), times=T, observed=y
    )
    truth = {"k1": 1.5, "k2": 0.3, "nu": 2, "sigma": 0.1}
    assert_maximum_likelihood(
        fit_chain(series), lambda v: stats.t.logpdf(y, v[2], chain_b(*v[:2]), v[3]).sum(), truth
    )


def test_gamma_noise_whose_shape_depends_on_the_state(rng):
    def law(k1, k2, sigma):
        return stats.gamma((chain_b(k1, k2) / sigma) ** 2, scale=sigma**2 / chain_b(k1, k2))

    y = law(1.5, 0.3, 0.15).rvs(random_state=rng)
    series = pmp.Observed("y", pm.Gamma, mu="B", sigma=pm.HalfFlat("sigma"), times=T, observed=y)
    assert_maximum_likelihood(
        fit_chain(series), lambda v: law(*v).logpdf(y).sum(), {"k1": 1.5, "k2": 0.3, "sigma": 0.15}
    )


@pytest.mark.parametrize("limit", [0, 0.05], ids=["plain", "censored"])
def test_log_normal_state_that_starts_at_zero(rng, limit):
    y, sigma = np.maximum(rng.lognormal(np.log(chain_b(4, 1.2)), 0.2), limit), pm.HalfFlat("sigma")
    if limit:
        series = pmp.Observed(
            "y",
            pm.Censored,
            dist=lambda t, x, p: pm.LogNormal.dist(pt.log(x.B), sigma),
            lower=limit,
            upper=None,
            times=T,
            observed=y,
        )
    else:
        series = pmp.Observed(
            "y", pm.LogNormal, mu=lambda t, x, p: pt.log(x.B), sigma=sigma, times=T, observed=y
        )

    def loglik(v):
        law = stats.lognorm(v[2], scale=chain_b(*v[:2]))
        return np.where(y > limit, law.logpdf(y), law.logcdf(y)).sum()

    assert_maximum_likelihood(fit_chain(series), loglik, {"k1": 4, "k2": 1.2, "sigma": 0.2})


def sir(t, x, p):
    new = p.beta * x.S * x.I / 1e6
    return {"S": -new, "I": new - p.gamma * x.I, "C": new}


def epidemic(beta, gamma, t):
    """Prevalence and cumulative cases, solved on the log scale."""

    def f(t, x):
        return [-beta * np.exp(x[1]) / 1e6, beta * np.exp(x[0]) - gamma]

    path = solve(f, [np.log1p(-1e-6), 0], t, atol=1e-15)
    return np.exp(path[:, 1]), -1e6 * np.expm1(path[:, 0]) - 1


def test_epidemic_from_one_case_in_a_million_with_a_tail_of_zeros(rng):
    t = np.arange(2.0, 200, 2)
    y = rng.poisson(epidemic(0.7, 0.25, t)[0])
    assert (y[-15:] == 0).all()
    series = pmp.Observed("y", pm.Poisson, mu="I", times=t, observed=y)
    pmp.ProfiledODE(
        "x",
        sir,
        params=positive("beta", "gamma"),
        initial={"S": 1e6 - 1, "I": 1, "C": 0},
        observations=[series],
        t0=0,
    )
    assert_maximum_likelihood(
        fit(), lambda v: stats.poisson.logpmf(y, epidemic(*v, t)[0]).sum(), {"beta": 0.7, "gamma": 0.25}
    )


def test_new_cases_between_reports(rng):
    t = np.arange(4.0, 100, 4)

    def law(beta, gamma, share, alpha):
        mean = share * np.diff(epidemic(beta, gamma, t)[1], prepend=0)
        return stats.nbinom(alpha, alpha / (alpha + mean))

    y, share = law(0.7, 0.25, 0.3, 20).rvs(random_state=rng), pm.Uniform("share")
    series = pmp.Observed(
        "y",
        pm.NegativeBinomial,
        mu=lambda t, x, p: share * x.C,
        alpha=pm.HalfFlat("alpha"),
        times=t,
        observed=y,
    )
    pmp.ProfiledODE(
        "x", sir, params=positive("beta", "gamma"), initial={"S": 1e6 - 1, "I": 1, "C": 0},
        observations=[series], events=[pmp.Event(t, reset={"C": 0})], t0=0,
    )  # fmt: skip
    assert_maximum_likelihood(
        fit(), lambda v: law(*v).logpmf(y).sum(), {"beta": 0.7, "gamma": 0.25, "share": 0.3, "alpha": 20}
    )


def test_estimated_power_of_a_state_that_starts_at_zero(rng):
    t = np.linspace(0, 10, 60)

    def path(n, half, k):
        return solve(lambda t, x: [1 - 0.2 * x[0], x[0] ** n / (half**n + x[0] ** n) - k * x[1]], [0, 0], t)[
            :, 1
        ]

    def rhs(t, x, p):
        return {"u": 1 - 0.2 * x.u, "v": x.u**p.n / (p.half**p.n + x.u**p.n) - p.k * x.v}

    y = rng.normal(path(2.5, 2, 0.5), 0.01)
    pmp.ProfiledODE(
        "x",
        rhs,
        params=positive("n", "half", "k"),
        initial={"u": 0, "v": 0},
        observations=[normal("v", t, y)],
    )
    assert_maximum_likelihood(
        fit(), lambda v: gaussian(y, path(*v[:3]), v[3]), {"n": 2.5, "half": 2, "k": 0.5, "sigma": 0.01}
    )


@pytest.mark.parametrize(("observed", "last"), [("ABC", 5), ("AC", 3)])
def test_stiff_robertson_kinetics(rng, observed, last):
    t, sd = np.logspace(-4, last, 40), {"A": 0.005, "B": 3e-7, "C": 0.005}
    columns = ["ABC".index(state) for state in observed]

    def rates(A, B, C, k1, k2, k3):
        return [-k1 * A + k3 * B * C, k1 * A - k3 * B * C - k2 * B**2, k2 * B**2]

    def path(k1, k3, k2=3e7):
        return solve(lambda t, x: rates(*x, k1, k2, k3), [1, 0, 0], t, atol=[1e-13, 1e-18, 1e-13])[:, columns]

    noise = np.array([sd[state] for state in observed])
    y = rng.normal(path(0.04, 1e4), noise)
    truth = {"k1": 0.04, "k3": 1e4} | ({"k2": 3e7} if "B" in observed else {})
    pmp.ProfiledODE(
        "x",
        lambda t, x, p: dict(zip("ABC", rates(x.A, x.B, x.C, p.k1, p.k2, p.k3), strict=True)),
        params={"k2": 3e7} | positive(*truth),
        initial={"A": 1, "B": 0, "C": 0},
        observations=[normal(state, t, y[:, i], sd[state]) for i, state in enumerate(observed)],
        t0=0,
    )
    result = fit(
        **{
            name: value * factor
            for (name, value), factor in zip(truth.items(), [10, 0.1, 0.05], strict=False)
        }
    )
    assert_maximum_likelihood(result, lambda v: gaussian(y, path(*v), noise), truth)
