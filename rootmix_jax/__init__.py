"""The smoothest density that meets your quantiles, moments, histograms or samples, in JAX."""

from rootmix_jax import _moved, interop
from rootmix_jax.densities.gaussian_mixture import GaussianMixture
from rootmix_jax.densities.gaussian_root import GaussianRootMixture, root_count
from rootmix_jax.densities.pools import pool
from rootmix_jax.densities.series.fourier import FourierMixture, FourierRootMixture
from rootmix_jax.densities.series.hermite import HermiteMixture, HermiteRootMixture
from rootmix_jax.densities.storage import load, save
from rootmix_jax.densities.trainable import TrainableMixture
from rootmix_jax.densities.transformed import TransformedMixture
from rootmix_jax.densities.transforms import Log, Logit
from rootmix_jax.densities.triangular_mixture import TriangularMixture
from rootmix_jax.densities.triangular_root import TriangularRootMixture
from rootmix_jax.families.fourier import FourierFamily
from rootmix_jax.families.gaussian.family import GaussianFamily
from rootmix_jax.families.grid import GridFamily
from rootmix_jax.families.hermite import HermiteFamily
from rootmix_jax.families.triangular.family import TriangularFamily
from rootmix_jax.solver.solution import Solution, SolveError
from rootmix_jax.solver.solve import solve
from rootmix_jax.solver.status import Status
from rootmix_jax.specs.along import Along
from rootmix_jax.specs.bands import AtLeast, AtMost, Between
from rootmix_jax.specs.circular import CircularMoment
from rootmix_jax.specs.correlation import Correlation
from rootmix_jax.specs.functions import Custom, Expectation
from rootmix_jax.specs.given import Given
from rootmix_jax.specs.histogram import Histogram
from rootmix_jax.specs.masses import Probability, Support
from rootmix_jax.specs.masses.mean_between import MeanBetween
from rootmix_jax.specs.masses.quantile import Quantile
from rootmix_jax.specs.moments import Covariance, ExcessKurtosis, Mean, Moment, Skewness, Variance
from rootmix_jax.specs.near import Near
from rootmix_jax.specs.points import Derivative, Value
from rootmix_jax.specs.samples import Samples
from rootmix_jax.specs.unimodal import Unimodal
from rootmix_jax.workflows.adaptive import solve_adaptive
from rootmix_jax.workflows.crosstab import from_crosstab
from rootmix_jax.workflows.fit import fit
from rootmix_jax.workflows.joint import joint
from rootmix_jax.workflows.lower_bound import lower_bound
from rootmix_jax.workflows.one_call.bins import from_bins
from rootmix_jax.workflows.one_call.moments import from_moments
from rootmix_jax.workflows.one_call.quantiles import from_quantiles
from rootmix_jax.workflows.sweep import sweep
from rootmix_jax.workflows.to_gaussian_mixture import to_gaussian_mixture
from rootmix_jax.workflows.to_root import to_root

__version__ = "0.4.0"

_moved.register()

__all__ = [
    "Along",
    "AtLeast",
    "AtMost",
    "Between",
    "CircularMoment",
    "Correlation",
    "Covariance",
    "Custom",
    "Derivative",
    "ExcessKurtosis",
    "Expectation",
    "FourierFamily",
    "FourierMixture",
    "FourierRootMixture",
    "GaussianFamily",
    "GaussianMixture",
    "GaussianRootMixture",
    "Given",
    "GridFamily",
    "HermiteFamily",
    "HermiteMixture",
    "HermiteRootMixture",
    "Histogram",
    "Log",
    "Logit",
    "Mean",
    "MeanBetween",
    "Moment",
    "Near",
    "Probability",
    "Quantile",
    "Samples",
    "Skewness",
    "Solution",
    "SolveError",
    "Status",
    "Support",
    "TrainableMixture",
    "TransformedMixture",
    "TriangularFamily",
    "TriangularMixture",
    "TriangularRootMixture",
    "Unimodal",
    "Value",
    "Variance",
    "fit",
    "from_bins",
    "from_crosstab",
    "from_moments",
    "from_quantiles",
    "interop",
    "joint",
    "load",
    "lower_bound",
    "pool",
    "root_count",
    "save",
    "solve",
    "solve_adaptive",
    "sweep",
    "to_gaussian_mixture",
    "to_root",
]
