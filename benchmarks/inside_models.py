"""`solve` as part of a larger model: continuity, a latent under NUTS, and a layer of a network."""

import argparse
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.stats

import rootmix_jax as rmx
from benchmarks.kernel import median_seconds

GRID = rmx.GridFamily()
LEVELS = np.arange(1, 10) / 10
BATCH, STEPS = 32, 1000


def top_quantile(t):
    return rmx.Quantile([0.05, 0.25, 0.5, 0.75, 0.95], jnp.append(jnp.array([-1.3, -0.7, -0.15, 0.55]), t))


PATHS = {
    "the top of five quantiles": (top_quantile, 1.8, 2.0),
    "a skewness, with three other moments": (
        lambda t: [rmx.Mean(0.0), rmx.Variance(1.0), rmx.Skewness(t), rmx.ExcessKurtosis(-0.2)],
        0.3,
        0.5,
    ),
    "a mean beside five exact bins": (
        lambda t: [rmx.Histogram([0, 1, 2, 3, 5, np.inf], [0.15, 0.32, 0.26, 0.19, 0.08]), rmx.Mean(t)],
        2.5,
        2.6,
    ),
    "the same with bands, of which one starts to bind": (
        lambda t: [rmx.Histogram([0, 1, 2, 3, 5, np.inf], [150, 320, 260, 190, 80]), rmx.Mean(t)],
        2.5,
        2.6,
    ),
}
POINTS = np.array([-4.0, -1.0, 0.5, 2.5, 7.0])


def worst_disagreement(make_specs, first, last):
    """Between each difference of `log_prob` and the mean gradient at its ends, over that point's largest."""

    def log_prob(t):
        return rmx.solve(make_specs(t), family=GRID).mixture.log_prob(POINTS)

    t = np.linspace(first, last, 200)
    both = jax.jit(lambda t: jax.jvp(log_prob, (t,), (1.0,)))
    values, slopes = map(np.array, zip(*map(both, t), strict=True))
    means = (slopes[1:] + slopes[:-1]) / 2
    return (abs(np.diff(values, axis=0) / np.diff(t)[:, None] - means) / abs(means).max(0)).max()


def posterior(draws):
    """For each chain, the mean and deviation of the top quantile, whose truth is 1.9; and the divergences."""
    import numpyro

    observations = rmx.solve(top_quantile(1.9), family=GRID).mixture.sample(jax.random.key(0), 1000)

    def model():
        t = numpyro.sample("t", numpyro.distributions.Uniform(0.8, 4.0))
        numpyro.factor("data", rmx.solve(top_quantile(t), family=GRID).root.log_prob(observations).sum())

    sampler = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=draws, num_samples=draws, progress_bar=False
    )
    chains, divergences = [], 0
    for seed, start in enumerate((1.2, 1.9, 3.0)):
        logit = jnp.log(jnp.asarray((start - 0.8) / (4.0 - start), float))
        sampler.run(jax.random.key(seed), init_params={"t": logit}, extra_fields=("diverging",))
        chains.append(f"{sampler.get_samples()['t'].mean():.2f} ± {sampler.get_samples()['t'].std():.2f}")
        divergences += int(sampler.get_extra_fields()["diverging"].sum())
    return f"{', '.join(chains)}; {divergences} divergences"


def observe(rng, count):
    """Features, skewed outcomes that spread as the feature grows, and their true log-density."""
    x, noise = rng.uniform(-1, 1, count), rng.gamma(4.0, 0.5, count)
    truth = scipy.stats.gamma.logpdf(noise, 4.0, scale=0.5) - x / 2
    return x[:, None].astype(np.float32), (x + np.exp(x / 2) * noise).astype(np.float32), truth


def loss(network, x, y, **options):
    def density(feature):
        outputs = network(feature)
        quantiles = outputs[0] + jnp.cumsum(jnp.append(0.0, 0.4 * jnp.exp(outputs[1] + outputs[2:] / 3)))
        return rmx.solve(rmx.Quantile(LEVELS, quantiles), **options).mixture

    return -jax.vmap(density)(x).log_prob(y, paired=True).mean()


def training():
    """Rows on steps with a NaN, the held-out loss, and the time of a step."""
    rng, optimizer = np.random.default_rng(0), optax.adam(optax.cosine_decay_schedule(0.01, STEPS))
    network = eqx.nn.MLP(1, 10, 16, 1, jnp.tanh, key=jax.random.key(0))
    state, failures = optimizer.init(eqx.filter(network, eqx.is_array)), 0
    gradient_of = eqx.filter_jit(eqx.filter_grad(loss))
    update = eqx.filter_jit(optimizer.update)
    for _ in range(STEPS):
        gradient = gradient_of(network, *observe(rng, BATCH)[:2])
        failures += not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
        updates, state = update(gradient, state)
        network = eqx.apply_updates(network, updates)
    held_out, evaluate = [observe(rng, BATCH) for _ in range(100)], eqx.filter_jit(loss)
    excess = np.mean([evaluate(network, x, y) + truth.mean() for x, y, truth in held_out])
    calls = [
        functools.partial(
            lambda **o: jax.block_until_ready(gradient_of(network, *held_out[0][:2], **o)), **options
        )
        for options in ({}, {"components": 5})
    ]
    grid, free = median_seconds(calls, 3)
    return [
        f"| steps of {STEPS:,} with a NaN gradient | {failures} |",
        f"| held-out loss above the true model's | {excess:.3f} nats |",
        f"| a step | {1e3 * grid:.0f} ms, {free / grid:.0f} times faster than with five free Gaussians |",
    ]


def report(parts):
    rows = []
    with jax.enable_x64(True):
        for name, path in PATHS.items() if "continuity" in parts else ():
            rows.append(
                f"| differences against gradients: {name} | {100 * worst_disagreement(*path):.2f} % |"
            )
    for is_double in (False, True) if "nuts" in parts else ():
        with jax.enable_x64(is_double):
            rows.append(f"| NUTS, float{64 if is_double else 32} | {posterior(100)} |")
    if "training" in parts:
        rows += training()
    return "\n".join(
        [
            "## Inside a model\n",
            "`python -m benchmarks.inside_models`, with `GridFamily`. Differences of `log_prob` between",
            "200 cold solves in float64 are held against the gradient, at five points from tail to tail:",
            "the figure is the worst interval's miss over that point's largest gradient. NUTS infers the",
            "top quantile, 1.9, from 1,000 draws, with 100 draws after 100 of warm-up, from 1.2, 1.9 and 3.",
            f"A network with a head of 9 quantiles is trained in float32, at batch {BATCH}.\n",
            "| what | figure |",
            "|---|---|",
            *rows,
        ]
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["continuity", "nuts", "training"])
    print(report(parser.parse_args().parts))
