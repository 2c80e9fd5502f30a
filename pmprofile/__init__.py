from pmprofile._model.forcing import Event, Input
from pmprofile._model.observations import Loss, Observed
from pmprofile._model.ode import ProfiledODE, profiled_likelihood
from pmprofile._warnings import ProfilingWarning
from pmprofile._inference.fitting import fit
from pmprofile._inference.result import Fit
