import matplotlib
import pytest

import pmprofile as pmp
from pmprofile._reports.demo import lynx_hare_model

matplotlib.use("Agg")


@pytest.fixture(scope="module")
def lynx_hare():
    """The demo's model and its fit. These data reject the plain ODE."""
    model = lynx_hare_model()
    with pytest.warns(pmp.ProfilingWarning, match="misfits"):
        return model, pmp.fit(model, progressbar=False)
