"""The paper's two examples for R = 3, 4 and 5, as a table and a picture."""

import argparse
from pathlib import Path

import jax
from matplotlib.figure import Figure

import rootmix_jax as rmx

EXAMPLES = {
    "mean and variance": [rmx.Mean(0.0), rmx.Variance(1.0)],
    "mean and four values": [rmx.Mean(0.0), rmx.Value([-2, -1, 0, 1], [0.1, 0.25, 0.25, 0.4])],
}
COUNTS = (3, 4, 5)


def main(picture):
    figure = Figure(figsize=(12, 6.4), layout="constrained")
    grid = figure.subplots(len(EXAMPLES), len(COUNTS), sharex=True, sharey=True)
    print(f"{'specifications':<22}{'R':>2}{'L':>4}{'Fisher information':>20}{'max violation':>15}")
    for axes, (name, specs) in zip(grid, EXAMPLES.items(), strict=True):
        for ax, count in zip(axes, COUNTS, strict=True):
            solution = rmx.solve(specs, count)
            information, size = solution.fisher_information, len(solution.mixture.weights)
            print(
                f"{name:<22}{count:>2}{size:>4}{information:>20.6f}{solution.max_violation:>15.1e}",
                flush=True,
            )
            solution.plot(ax).set(
                title=f"{name}, R = {count}: I = {information:.4f}", xlim=(-4, 4), ylim=(0, 0.55)
            )
    picture.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture, dpi=100)
    print(f"The picture is in {picture}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path)
    jax.config.update("jax_enable_x64", True)
    main(parser.parse_args().picture)
