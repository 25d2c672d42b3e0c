"""Ten scalar problems with known minima.

In `reference_problems.json`, `null` is an infinite bound and moments are raw. `minimum` is the least Fisher
information over all densities, from the dual eigenvalue problem on grids of step 0.01 and 0.005,
extrapolated. `best_known` is the best of 24 starts for each R at `resolution=0.05`, and can be beaten.
"""

import json
from pathlib import Path

import numpy as np

import rootmix_jax as rmx

PROBLEMS = {p["name"]: p for p in json.loads(Path(__file__).with_name("reference_problems.json").read_text())}
RESOLUTION = 0.05


def bounds_of(entry):
    lower, upper = entry["lower"], entry["upper"]
    return -np.inf if lower is None else lower, np.inf if upper is None else upper


def targets_of(name):
    return np.array([entry["target"] for entry in PROBLEMS[name]["specs"]], float)


def specs_of(name, targets=None):
    """The problem's specifications, with its own targets or others."""
    return specs_from(PROBLEMS[name]["specs"], targets)


def specs_from(entries, targets=None):
    """One specification for each kind of entry."""
    targets = np.array([entry["target"] for entry in entries], float) if targets is None else targets
    builders = {
        "value": lambda rows, t: rmx.Value([row["x"] for row in rows], t),
        "moment": lambda rows, t: rmx.Moment([row["order"] for row in rows], t),
        "probability": lambda rows, t: rmx.Probability(*np.array([bounds_of(row) for row in rows]).T, t),
    }
    specs = []
    for kind, build in builders.items():
        if chosen := [index for index, entry in enumerate(entries) if entry["kind"] == kind]:
            specs.append(build([entries[index] for index in chosen], targets[np.array(chosen)]))
    return specs


def measure(entry, mixture):
    """An entry's quantity for a `benchmarks.independent.Mixture`. The entry may speak of a `direction`."""
    line = mixture.project(entry.get("direction", np.ones(1)))
    if entry["kind"] == "probability":
        return np.sum(line.probability(*np.array(bounds_of(entry))[:, None]))
    return line.pdf([entry["x"]]) if entry["kind"] == "value" else line.moment([entry["order"]])


def miss(entries, mixture):
    """The largest violation."""
    return np.max([abs(measure(entry, mixture) - entry["target"]) for entry in entries])


def violation(name, mixture):
    return miss(PROBLEMS[name]["specs"], mixture)
