"""Fourier and Hermite roots against exact answers and their usual rivals: `python -m benchmarks.series`."""

import jax
import numpy as np
from numpy.polynomial import hermite_e
from scipy import optimize, special, stats

import rootmix_jax as rmx
from benchmarks.bounds import table
from benchmarks.reference import PROBLEMS, specs_of, targets_of

DRAWS, SEEDS, TERMS = 500, 20, 24
ANGLES = (np.arange(1440) + 0.5) * 2 * np.pi / 1440
STEP = ANGLES[1] - ANGLES[0]
CONCENTRATIONS = np.geomspace(0.1, 3000, 120)
ORDERS = np.arange(1, 301)
"""The narrowest kernel's Fourier coefficients have fallen to 3e-7 by the last."""


def von_mises(degrees, concentration):
    return stats.vonmises(concentration, np.radians(degrees)).pdf(ANGLES)


def wrapped(variable):
    return sum(variable.pdf(ANGLES + 2 * np.pi * turn) for turn in range(-3, 4))


TRUTHS = {
    "broad: von Mises, κ = 2, at 180°": von_mises(180, 2),
    "narrow: κ = 20, astride the seam": von_mises(0, 20),
    "opposite modes, one astride the seam": (von_mises(355, 5) + von_mises(175, 5)) / 2,
    "unequal modes 100° apart": 0.65 * von_mises(20, 4) + 0.35 * von_mises(120, 12),
    "skewed: wrapped skew-normal, astride the seam": wrapped(stats.skewnorm(5, -0.5, 1.2)),
    "skewed: sine-skewed von Mises": von_mises(90, 1.5) * (1 - 0.8 * np.cos(ANGLES)),
    "peaked: wrapped Cauchy, ρ = 0.7, astride the seam": stats.wrapcauchy(0.7).pdf(ANGLES),
}


def mathieu_minimum(length):
    """The least I with E cos x = `length`: the dual, whose eigenvalue is Mathieu's a₀."""
    found = optimize.minimize_scalar(
        lambda q: -special.mathieu_a(0, q) - 2 * q * length, bounds=(0, 400), options={"xatol": 1e-9}
    )
    return -found.fun


def mathieu_rows():
    for length in 0.3, 0.5, 0.8, 0.95:
        exact = mathieu_minimum(length)
        targets = length * np.exp(1j * np.radians(np.arange(0, 360, 15)))
        found = [rmx.solve(rmx.CircularMoment(1, m), family=rmx.FourierFamily(360)) for m in targets]
        values = np.array([solution.fisher_information for solution in found]) * (180 / np.pi) ** 2
        yield [str(length), f"{exact:.6f}", f"{abs(values / exact - 1).max():.0e}"]


def kernel_estimates(x):
    """One for each concentration, and the choices of likelihood and of least-squares cross-validation."""
    count, waves = len(x), np.exp(1j * ORDERS[:, None] * x)
    moments = waves.mean(1)
    damping = special.ive(ORDERS, CONCENTRATIONS[:, None]) / special.ive(0, CONCENTRATIONS[:, None])
    estimates = (1 + 2 * (damping * moments @ np.exp(-1j * ORDERS[:, None] * ANGLES)).real) / (2 * np.pi)
    others = count * (1 + 2 * (damping * moments @ waves.conj()).real) - (1 + 2 * damping.sum(1))[:, None]
    squares = abs(moments) ** 2
    risks = (damping**2 * squares - 2 * damping * (count * squares - 1) / (count - 1)).sum(1)
    return estimates, np.log(np.maximum(others, 1e-300)).sum(1).argmax(), risks.argmin()


def errors(truth, seed):
    """Squared errors of `fit`, of the two cross-validated kernels and of the best; then two divergences."""
    levels = np.append(0, truth.cumsum()) / truth.sum()
    x = np.interp(np.random.default_rng(seed).random(DRAWS), levels, STEP * np.arange(len(levels)))
    ours = np.asarray(rmx.fit(x, family=rmx.FourierFamily()).mixture.pdf(ANGLES))
    estimates, by_likelihood, by_squares = kernel_estimates(x)
    squared = STEP * ((estimates - truth) ** 2).sum(1)
    divergences = [stats.entropy(truth, np.maximum(f, 1e-15)) for f in (ours, estimates[by_likelihood])]
    return (
        STEP * ((ours - truth) ** 2).sum(),
        *squared[[by_likelihood, by_squares]],
        squared.min(),
        *divergences,
    )


def fit_rows():
    ratios = []
    for index, (name, truth) in enumerate(TRUTHS.items()):
        ours, *validated, best, divergence, theirs = np.mean(
            [errors(truth, (index, seed)) for seed in range(SEEDS)], 0
        )
        ratios.append([ours / min(validated), ours / best, divergence / theirs])
        yield [name, f"{ours:.5f}", *(f"{ratio:.2f}" for ratio in ratios[-1])]
    yield ["geometric mean", "", *(f"{ratio:.2f}" for ratio in stats.gmean(ratios))]


def hermite_rows():
    for name, problem in PROBLEMS.items():
        terms = 1 if name == "paper_gaussian" else TERMS
        solution = rmx.solve(specs_of(name), terms, family=rmx.HermiteFamily())
        found, flags = float(solution.fisher_information), solution.at_resolution | solution.at_reach
        excess = f"{found / problem['minimum'] - 1:.1e}"
        yield [f"`{name}`", str(terms), f"{found:.6f}", excess, "yes" if flags else "no"]


def gram_charlier_rows():
    x = np.linspace(-12, 12, 24_001)
    shapes = [targets_of(name)[2:] - [0, 3] for name in ("flat_topped", "skewed")]
    for skewness, kurtosis in [*shapes, (1.0, 1.0), (1.5, 3.0)]:
        series = stats.norm.pdf(x) * hermite_e.hermeval(x, [1, 0, 0, skewness / 6, kurtosis / 24])
        moments = rmx.Moment([1, 2, 3, 4], [0, 1, skewness, kurtosis + 3])
        ours = np.asarray(rmx.solve(moments, TERMS, family=rmx.HermiteFamily()).mixture.pdf(x))
        miss = max(abs(np.trapezoid(x**k * ours, x) - m) for k, m in enumerate(moments.target, 1))
        lowest = f"{series.min():.4f} at {x[series.argmin()]:.1f}"
        negative = f"{-np.trapezoid(np.minimum(series, 0), x):.2%}"
        yield [f"{skewness:g}, {kurtosis:.2g}", lowest, negative, f"{ours.min():.0e}", f"{miss:.0e}"]


def report():
    return "\n\n".join(
        [
            "One circular moment, at 24 mean directions, with 32 frequencies. The exact Fisher information, "
            "in radians, comes from SciPy's Mathieu characteristic values.",
            table(["resultant length", "exact I", "largest relative error"], mathieu_rows()),
            f"`fit` on {DRAWS} angles: the integrated squared error in radians, as a mean over {SEEDS} "
            "seeds, and its ratio to that of a von Mises kernel estimate. The kernel's concentration is "
            "chosen by leave-one-out likelihood or least squares, whichever does better on that truth. The "
            "oracle picks it for each sample from the truth. The last column is the ratio of "
            "Kullback-Leibler divergences from the truth, against the likelihood's choice.",
            table(["truth", "error", "over cross-validated", "over oracle", "divergence"], fit_rows()),
            "`HermiteFamily` on the reference problems, against the least I of any density, which is known "
            "to seven digits. The first, fourth, fifth and sixth state only moments.",
            table(["problem", "terms", "I", "relative excess", "at a bound"], hermite_rows()),
            f"Mean 0, variance 1 and two more moments: the Gram-Charlier A series, and {TERMS} Hermite "
            "terms. Both are evaluated on 24,001 points from −12 to 12.",
            table(
                [
                    "skewness, excess kurtosis",
                    "Gram-Charlier: least value",
                    "negative mass",
                    "Hermite: least value",
                    "largest miss of a moment",
                ],
                gram_charlier_rows(),
            ),
        ]
    )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(report())
