"""A NumPyro model, sampled with ALDI and summarised by ArviZ, beside NumPyro's own NUTS."""

import jax
import numpy as np
import pytest
from reference import KEY

import mkvjax as mk


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::FutureWarning:arviz")
def test_aldi_agrees_with_nuts():
    import arviz
    import numpyro
    from numpyro import distributions
    from numpyro.infer import MCMC, NUTS
    from numpyro.infer.util import initialize_model

    random = np.random.default_rng(0)
    inputs = random.normal(size=(40, 2)) @ [[1, 0.8], [0, 0.6]]
    outputs = inputs @ [1.0, -2.0] + 0.5 * random.normal(size=40)

    def regression():
        slopes = numpyro.sample("slopes", distributions.Normal(0, 5).expand([2]))
        noise = numpyro.sample("noise", distributions.HalfNormal(2))
        numpyro.sample("y", distributions.Normal(inputs @ slopes, noise), obs=outputs)

    with jax.numpy_rank_promotion("allow"):
        info = initialize_model(KEY, regression)
        nuts = MCMC(NUTS(regression), num_warmup=500, num_samples=8000, progress_bar=False)
        nuts.run(KEY)

    def start(key):
        keys = jax.random.split(key)
        return {"slopes": jax.random.normal(keys[0], (2,)), "noise": jax.random.normal(keys[1])}

    sampler = mk.models.ALDI(lambda z: -info.potential_fn(z), speed_limit=10)
    method = mk.CAEA(horizon=240, dt=0.02, particles=16, clouds=4, burn_in=40)
    draws = mk.simulate(sampler, method, x0=start, key=KEY, every=1.0)
    assert draws["slopes"].shape == (4, 201, 16, 2) and draws["noise"].shape == (4, 201, 16)
    chains = jax.tree.map(lambda a: a.swapaxes(1, 2).reshape(64, 201, *a.shape[3:]), draws)
    chains = jax.vmap(jax.vmap(info.postprocess_fn))(chains)

    def summary(samples):
        data = arviz.convert_to_dataset(jax.tree.map(np.asarray, samples))
        return arviz.summary(data, round_to="none").sort_index()

    ours, theirs = summary(chains), summary(nuts.get_samples(group_by_chain=True))
    assert list(ours.index) == ["noise", "slopes[0]", "slopes[1]"] and ours.r_hat.max() < 1.03
    for moment in ("mean", "sd"):
        errors = np.hypot(ours[f"mcse_{moment}"], theirs[f"mcse_{moment}"])
        # Euler's steps widen the draws by dt / 4.
        assert np.all(abs(ours[moment] - theirs[moment]) < 4 * errors + 0.005 * theirs["sd"])
        assert np.all(errors < 0.03 * theirs["sd"])
