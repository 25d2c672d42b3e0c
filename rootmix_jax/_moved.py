"""Earlier names of modules and classes that users hold, so that their pickles keep opening."""

import importlib
import sys

_MOVED = {
    "solver.family": "families.family",
    "solver.gaussian_family": "families.gaussian.family",
    "solver.triangular_family": "families.triangular.family",
    "workflows.fit_edges": "workflows.fit.edges",
    "workflows.fit_selection": "workflows.fit.selection",
    "workflows.lower_bound_rows": "workflows.lower_bound",
}


_RENAMED = {("specs.unimodal", "UnimodalIfPossible"): "Mode"}


def register() -> None:
    """Make each earlier name stand for today's."""
    for earlier, current in _MOVED.items():
        sys.modules[f"rootmix_jax.{earlier}"] = importlib.import_module(f"rootmix_jax.{current}")
    for (module, earlier), current in _RENAMED.items():
        home = importlib.import_module(f"rootmix_jax.{module}")
        setattr(home, earlier, getattr(home, current))
