"""The way in, which needs the optional libraries only when it is called."""

import os
from importlib.util import find_spec

import pymc as pm

_LIBRARIES = ("libsbml", "yaml")


def from_petab(path: str | os.PathLike[str]) -> pm.Model:
    """A PEtab problem, of format 1 or 2 and with an SBML model, as a PyMC model.

    Each estimated parameter is a variable under its `parameterId`, with values on the linear scale.
    The initial point is the nominal one, and ``model.observedlogp`` is PEtab's `llh`. Each
    experiment is a subject of one `ProfiledODE`, on the dimension ``"experiment"``.

    Parameters
    ----------
    path : str or path
        The problem's YAML file, or the folder that holds it. Nothing is fetched from a network.

    Raises
    ------
    ValueError, FileNotFoundError
        With the file, the row and the cause.
    NotImplementedError
        With the name of a feature that is not supported, such as an algebraic rule.

    See Also
    --------
    petab_tables : The estimates and the simulated measurements, in PEtab's form.
    """
    if missing := [name for name in _LIBRARIES if find_spec(name) is None]:
        raise ImportError(
            f"`from_petab` needs {', '.join(missing)}. Install the extra: pip install 'pmprofile[petab]'"
        )
    from pmprofile._formats.petab.building import build

    return build(path)
