from pmprofile._model.forcing import Event, Input
from pmprofile._model.observations import Loss, Observed
from pmprofile._model.ode import ProfiledODE, profiled_likelihood
from pmprofile._warnings import ProfilingWarning
from pmprofile._inference.fitting import fit
from pmprofile._inference.result import Fit
from pmprofile._inference.sampling import sample
from pmprofile._inference.draws import check
from pmprofile._inference.comparison import Comparison, compare
from pmprofile._inference.profiles import Profiles, profile
from pmprofile._inference.resampling import Bootstrap, bootstrap
from pmprofile._inference.bands import bands
