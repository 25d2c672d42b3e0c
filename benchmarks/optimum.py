"""How near the default search for free Gaussians comes to the best known minimum, whatever its key."""

import jax
import numpy as np
from scipy import stats

import rootmix_jax as rmx
from benchmarks import reference
from benchmarks.bounds import table
from benchmarks.independent import Mixture

SIZES, KEYS, MANY_STARTS, GOOD = (3, 5, 10), 10, 100, 0.005
FAMILY = rmx.GaussianFamily(resolution=reference.RESOLUTION)
LAYOUTS = [(1, 1, (1, 2)), (2, 0, (1, 2)), (0, 2, (1, 2)), (1, 1, (1, 2, 3)), (2, 2, (1,))]
"""The numbers of density values and of probabilities, and the orders of the moments."""
PROBLEMS_A_LAYOUT, SEED = 10, 1
METHOD = f"""`python -m benchmarks.optimum`, in float64 with `resolution={reference.RESOLUTION}`. Each problem
is solved with {KEYS} keys. A random one takes up to two density values, two probabilities and three moments
from a random mixture of three Gaussians, and its best known I is the least of those solves and one with
`starts={MANY_STARTS}`. A joint one, judged likewise, has the default bounds and two axes: three quantiles
of each and Kendall's τ, or four moments of each and Pearson's correlation. A failure counts as a miss."""


def random_problems(seed):
    """Lists of entries, as in `reference.PROBLEMS`."""
    rng = np.random.default_rng(seed)
    for values, probabilities, orders in LAYOUTS:
        for _ in range(PROBLEMS_A_LAYOUT):
            weights, means, stds = rng.dirichlet([2, 2, 2]), rng.normal(0, 1, 3), rng.uniform(0.4, 1.2, 3)
            truth = Mixture(weights, means[:, None], stds[:, None, None] ** 2)
            centre = weights @ means
            spread = np.sqrt(weights @ (stds**2 + (means - centre) ** 2))
            points, cuts = (centre + spread * np.sort(rng.uniform(-2, 2, n)) for n in (values, probabilities))
            entries = [{"kind": "value", "x": x} for x in points]
            entries += [{"kind": "moment", "order": order} for order in orders]
            entries += [{"kind": "probability", "lower": x, "upper": None} for x in cuts]
            yield [entry | {"target": reference.measure(entry, truth)} for entry in entries]


def joint_problems(seed):
    """Lists of specifications: what is known of two marginals, and their correlation."""
    rng, levels = np.random.default_rng(seed), np.array([0.1, 0.5, 0.9])
    kinds = rmx.Mean, rmx.Variance, rmx.Skewness, rmx.ExcessKurtosis
    statements = {
        "kendall": lambda law: [rmx.Quantile(levels, law.ppf(levels))],
        "pearson": lambda law: [kind(x) for kind, x in zip(kinds, law.stats("mvsk"), strict=True)],
    }
    for measure, statement in statements.items():
        for _ in range(PROBLEMS_A_LAYOUT):
            laws = stats.gamma(rng.uniform(4, 20)), stats.beta(*rng.uniform(2, 6, 2))
            marginals = [rmx.Along(axis, spec) for axis, law in enumerate(laws) for spec in statement(law)]
            yield [*marginals, rmx.Correlation(rng.uniform(-0.6, 0.6), measure)]


def solved(specs, components, family=FAMILY, **options):
    """I, or infinity for a failure, and the steps."""
    solution = rmx.solve(specs, components, family=family, throw=False, **options)
    return float(solution.fisher_information) if solution.success else np.inf, int(solution.steps)


def excesses(specs, components, best_known=None, family=FAMILY):
    """For each key: how far I is above the best known, and the steps."""
    informations, steps = np.transpose(
        [solved(specs, components, family, key=jax.random.key(k)) for k in range(KEYS)]
    )
    if best_known is None:
        best_known = min(solved(specs, components, family, starts=MANY_STARTS)[0], informations.min())
    return informations / best_known - 1, steps


def row(label, components, results):
    excess, steps = np.swapaxes(results, 0, 1)
    is_good = excess <= GOOD
    counts = (f"{good.sum()} of {good.size}" for good in (is_good.all(1), is_good))
    return [label, str(components), *counts, f"{100 * excess.max():.2f}", f"{np.median(steps):.0f}"]


def report():
    rows = []
    with jax.enable_x64(True):
        for size in SIZES:
            known = reference.PROBLEMS.values()
            results = [
                excesses(reference.specs_from(p["specs"]), size, p["best_known"][str(size)]) for p in known
            ]
            rows.append(row("reference", size, results))
            results = [excesses(reference.specs_from(entries), size) for entries in random_problems(SEED)]
            rows.append(row("random", size, results))
            jax.clear_caches()
        rows.append(row("joint", 5, [excesses(specs, 5, family=None) for specs in joint_problems(SEED)]))
    header = ["problems", "R", "within 0.5 % for all keys", "solves within 0.5 %", "worst, %", "median steps"]
    return "\n\n".join(["## Local minima of free Gaussians", METHOD, table(header, rows)])


if __name__ == "__main__":
    print(report())
