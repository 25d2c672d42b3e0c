"""A prior from an expert's three quantiles, beside the paper's two examples, as text and a picture."""

import argparse
from pathlib import Path

import jax
from matplotlib.figure import Figure

import rootmix_jax as rmx

PAPER = {
    "mean and variance": [rmx.Mean(0.0), rmx.Variance(1.0)],
    "mean and four values": [rmx.Mean(0.0), rmx.Value([-2, -1, 0, 1], [0.1, 0.25, 0.25, 0.4])],
}
COUNTS = (3, 4, 5)


def expert_prior(figure):
    print("An expert gives a repair a 10, 50 and 90 % chance of taking under 4, 7 and 15 days.\n", flush=True)
    solution = rmx.from_quantiles([0.1, 0.5, 0.9], [4, 7, 15], lower=0)
    prior = solution.mixture
    print(f"{solution}\n\nmean {prior.mean():.1f} days, {prior.sf(21):.1%} chance of over three weeks\n")
    figure.suptitle("A prior from three quantiles")
    solution.plot(figure.subplots(), limits=(0, 30), notes=False).set(xlabel="days")


def paper_examples(figure):
    print("The examples of the paper, with R root components that square to L Gaussians:\n")
    print(f"{'specifications':<22}{'R':>2}{'L':>4}{'Fisher information':>20}{'max violation':>15}")
    figure.suptitle("The examples of the paper")
    grid = figure.subplots(len(PAPER), len(COUNTS), sharex=True, sharey=True)
    for axes, (name, specs) in zip(grid, PAPER.items(), strict=True):
        for ax, count in zip(axes, COUNTS, strict=True):
            solution = rmx.solve(specs, count)
            information, size = solution.fisher_information, len(solution.mixture.weights)
            print(
                f"{name:<22}{count:>2}{size:>4}{information:>20.6f}{solution.max_violation:>15.1e}",
                flush=True,
            )
            solution.plot(ax, limits=(-4, 4), notes=False).set(
                title=f"{name}\nR = {count}: I = {information:.4f}", ylim=(0, 0.6)
            )


def main(picture):
    figure = Figure(figsize=(15, 6.4), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=(1, 2))
    expert_prior(left)
    paper_examples(right)
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=100)
    print(f"\nThe picture is in {picture}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path)
    jax.config.update("jax_enable_x64", True)
    main(parser.parse_args().picture)
