"""diffrax and `pymc.ode` on the benchmark's problems."""

import os

os.environ["XLA_FLAGS"] = f"--xla_force_host_platform_device_count={os.cpu_count()}"

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

jax.config.update("jax_enable_x64", True)


def diffrax_solver(problem, forward, as_one=False):
    """A function (p, x0, tolerance): Tsit5, or Kvaerno5 for a stiff problem.

    Subjects have steps of their own, or `as_one` vector, all the same steps.
    """

    def one(p, x0, tolerance):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, y, p: problem.rhs(y * problem.scales, p, jnp) / problem.scales),
            diffrax.Kvaerno5() if problem.stiff else diffrax.Tsit5(),
            0.0, problem.times[-1], None, x0 / problem.scales, args=p,
            saveat=diffrax.SaveAt(ts=jnp.asarray(problem.times)),
            stepsize_controller=diffrax.PIDController(tolerance, tolerance),
            adjoint=diffrax.ForwardMode() if forward else diffrax.RecursiveCheckpointAdjoint(),
            max_steps=1024,
            throw=False,
        ).ys * problem.scales  # fmt: skip

    def joined(p, x0, tolerance):
        return one(p.T, jnp.tile(x0[:, None], len(p)), tolerance).transpose(2, 0, 1)

    return one if not problem.subjects else joined if as_one else jax.vmap(one, (0, None, None))


def diffrax_gradient(problem, forward, free_initial, as_one=False):
    """The jitted log-likelihood and its gradient, of (p, x0, noise, tolerance)."""
    solve, wrt = diffrax_solver(problem, forward, as_one), (0, 1, 2) if free_initial else (0, 2)

    def loglik(p, x0, noise, tolerance):
        return problem.loglik(solve(p, x0, tolerance), noise, jnp)

    def in_forward_mode(p, x0, noise, tolerance):
        """Tangents run along the parameters of all subjects at once, and the rest is reverse mode."""

        def states(move, start):
            path = solve(p + move, x0 + start, tolerance)
            return path, path

        zeros = jnp.zeros(p.shape[-1]), jnp.zeros_like(x0)
        slopes, path = jax.jacfwd(states, wrt[:-1], has_aux=True)(*zeros)
        value, (on_path, on_noise) = jax.value_and_grad(lambda *both: problem.loglik(*both, jnp), (0, 1))(
            path, noise
        )
        return value, [jnp.einsum("...td,...tdp->...p", on_path, slope) for slope in slopes], on_noise

    return jax.jit(in_forward_mode if forward else jax.value_and_grad(loglik, wrt))


def diffrax_model(problem, tolerance):
    solve = diffrax_solver(problem, forward=False)
    return problem.on_solver(pytensor.wrap_jax(lambda p, x0: solve(p, x0, tolerance)))


def pymc_ode_model(problem):
    def solve(p, x0):
        later = problem.times[problem.times > 0]
        sizes = {"n_states": x0.type.shape[0], "n_theta": p.type.shape[0]}
        ode = pm.ode.DifferentialEquation(
            lambda x, t, p: list(problem.rhs(pt.specify_shape(x, x0.type.shape), p, pt)), later, t0=0, **sizes
        )
        path = ode(x0, p)
        return path if later.size == problem.times.size else pt.concatenate([x0[None], path])

    return problem.on_solver(solve)


def sample(problem, tolerance, start, sampler, draws, seed):
    """Two chains from `start`, with a dense or low-rank mass matrix."""
    options = {
        # Parallel chains fail in diffrax's adjoint under JAX 0.12, and vectorised ones are slower.
        "numpyro": {"nuts": {"dense_mass": True, "jitter": False, "chain_method": "sequential"}},
        "nutpie": {
            "backend": "jax",
            "nuts": {"adaptation": "low_rank"},
            "compile_kwargs": {"gradient_backend": "jax", "jitter_rvs": set()},
        },
    }[sampler]
    with diffrax_model(problem, tolerance):
        initvals = {name: np.asarray(value) for name, value in start.items()}
        return pm.sample(
            draws, tune=400, chains=2, cores=2, nuts_sampler=sampler, initvals=initvals, random_seed=seed,
            progressbar=False, quiet=True, compute_convergence_checks=False, **options,
        )  # fmt: skip
