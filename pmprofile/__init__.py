"""Estimate the parameters of ordinary differential equations in PyMC by generalized profiling."""

from importlib.metadata import version as _version

from pmprofile._api.bands import bands
from pmprofile._api.comparing import compare
from pmprofile._api.files import load, save
from pmprofile._api.fitting import fit
from pmprofile._api.intervals import bootstrap, profile
from pmprofile._api.noising import add_noise
from pmprofile._api.predicting import predict
from pmprofile._api.sampling import check, sample
from pmprofile._formats.dosing import after_dose, dose_events
from pmprofile._formats.petab.entry import from_petab
from pmprofile._formats.petab.tables import petab_tables
from pmprofile._model.declared.forcing import Event, Input, SteadyState
from pmprofile._model.declared.observations import Loss, Observed
from pmprofile._model.ode import ProfiledODE, profiled_likelihood
from pmprofile._reports.datasets import example_data
from pmprofile._reports.diagnostic_plots import plot_diagnostics, plot_predictions
from pmprofile._reports.parameter_plots import plot_asymptotic, plot_comparison, plot_profile
from pmprofile._reports.search_plots import plot_optima
from pmprofile._reports.state_plots import plot_deviation, plot_residuals, plot_trajectory
from pmprofile._reports.vpc import plot_vpc
from pmprofile._results.comparison import Comparison
from pmprofile._results.intervals import Bootstrap, Profiles
from pmprofile._results.result import Fit
from pmprofile._warnings import ProfilingWarning

__version__ = _version("pmprofile")

__all__ = [
    "Bootstrap",
    "Comparison",
    "Event",
    "Fit",
    "Input",
    "Loss",
    "Observed",
    "ProfiledODE",
    "Profiles",
    "ProfilingWarning",
    "SteadyState",
    "add_noise",
    "after_dose",
    "bands",
    "bootstrap",
    "check",
    "compare",
    "dose_events",
    "example_data",
    "fit",
    "from_petab",
    "load",
    "petab_tables",
    "plot_asymptotic",
    "plot_comparison",
    "plot_deviation",
    "plot_diagnostics",
    "plot_optima",
    "plot_predictions",
    "plot_profile",
    "plot_residuals",
    "plot_trajectory",
    "plot_vpc",
    "predict",
    "profile",
    "profiled_likelihood",
    "sample",
    "save",
]
