"""Meta-training: its likelihood, its recipes, and its care with the caller's state."""

import logging
import subprocess
import sys
import warnings

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

from botorch_dkn import DKNModel, DKNOptimizer, DKNWarning, SourceTask, meta_train
from botorch_dkn.prior import learned_by
from botorch_dkn.prior.file import to_bytes
from botorch_dkn.prior.network import Network
from botorch_dkn.prior.recipe import RECIPES
from botorch_dkn.training.batches import Batch
from botorch_dkn.training.likelihood import fit
from botorch_dkn.training.loop import step_size_factor
from tests.helpers import UNIT, bowl, bowl_tasks, points, tune


def network_and_batch(name):
    recipe = RECIPES[name]
    network = Network.initial(recipe, 2, None, torch.Generator().manual_seed(0))
    U = points(12).view(1, 2, 6, 2).expand(recipe.members, -1, -1, -1)
    mask = torch.ones_like(U[..., 0])
    mask[:, 1, 4:] = 0
    return network, Batch(U, bowl(U)[..., 0], 0.01 * mask, mask, torch.arange(2))


def test_the_loss_is_the_gaussian_density_of_each_tasks_own_rows():
    network, batch = network_and_batch("paper")
    mean, embedding = network(batch.U[:, 1, :4])
    K = embedding.covariance(embedding)[0] + (network.noise.item() + 0.01) * torch.eye(4)
    expected = -multivariate_normal(mean[0, :, 0], K).logpdf(batch.y[0, 1, :4])
    assert fit(network, batch, 10).loss[0, 1].item() == pytest.approx(expected)


@pytest.mark.parametrize("name", RECIPES)
def test_the_gradient_matches_finite_differences(name):
    network, batch = network_and_batch(name)
    weights = [weight.requires_grad_() for weight in network.weights.values()]
    gradients = torch.autograd.grad(fit(network, batch, 10).surrogate, weights)
    for weight, gradient in zip(weights, gradients, strict=True):
        direction, losses = torch.randn_like(weight), []
        for step in (1e-7, -2e-7, 1e-7):
            weight.data += step * direction
            losses.append(fit(network, batch, 10).loss.sum().item())
        slope = (losses[0] - losses[1]) / 2e-7
        assert (gradient * direction).sum().item() == pytest.approx(slope, rel=1e-3, abs=1e-5)


def test_the_papers_recipe_has_the_published_settings(paper_recipe_prior):
    published = {"hidden": (100,) * 4, "activation": "relu", "latent_dim": 10, "nu": 1.5}
    published |= {"tasks_per_step": 1, "batch_size": 8, "encoder_lr": 1e-3, "kernel_lr": 1e-2}
    assert paper_recipe_prior.recipe.items() >= published.items()
    assert [step_size_factor(RECIPES["paper"], s) for s in (1999, 2000, 9999)] == [1, 0.1, 0.1]


def test_the_same_seed_gives_the_same_prior_and_global_state_is_kept():
    def state():
        generators = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist()
        settings = torch.get_default_dtype(), torch.get_num_threads(), logging.root.level
        return generators, settings, list(warnings.filters)

    def trained(seed):
        return to_bytes(learned_by(meta_train(bowl_tasks(4), seed=seed, steps=10)))

    first, before = trained(1), state()
    assert trained(1) == first != trained(2)
    assert state() == before


def test_importing_is_light():
    code = "import sys, botorch_dkn; sys.exit('ax' in sys.modules or 'matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.filterwarnings("ignore::botorch_dkn.DKNWarning")
@pytest.mark.parametrize("recipe", RECIPES)
@pytest.mark.parametrize(("n_tasks", "rows"), [(1, 1), (1, 2), (1, 40), (2, 3), (60, 1), (1000, 5)])
def test_any_number_of_tasks_and_rows_gives_a_working_prior(recipe, n_tasks, rows):
    tasks = [SourceTask(t.X.float().numpy(), t.Y.numpy()) for t in bowl_tasks(n_tasks, rows)]
    prior = meta_train(tasks, bounds=UNIT, recipe=recipe, steps=20)
    assert tune(DKNOptimizer(prior), bowl, 10, candidates=points(200)) > 0.85


def test_known_noise_is_not_learned_as_signal():
    tasks = []
    for task in bowl_tasks():
        Yvar = torch.where(torch.arange(30) % 3 == 0, 25.0, 1e-6)[:, None].double()
        tasks.append(SourceTask(task.X, task.Y + Yvar.sqrt() * torch.randn(30, 1), Yvar))
    model = DKNModel(points(6), bowl(points(6)), prior=meta_train(tasks, bounds=UNIT, steps=150))
    assert (model.posterior(points(50, 1)).mean - bowl(points(50, 1))).abs().mean() < 0.1


@pytest.mark.parametrize(
    "options",
    [{"label_scaling": "random"}, {"keep": "last", "latent_dim": 8, "batch_size": 32}],
)
def test_the_papers_options_train(options):
    curve = meta_train(
        bowl_tasks(), recipe="paper", steps=200, check_every=10, **options
    ).training_curve
    assert np.mean([row[1] for row in curve[-5:]]) < curve[0][1]


class Interrupting(torch.nn.Sequential):
    calls = 0

    def forward(self, X):
        Interrupting.calls += 1
        if Interrupting.calls == 70:
            raise KeyboardInterrupt
        return super().forward(X)


def test_an_interruption_keeps_the_best_weights_and_the_users_encoder_is_unchanged():
    encoder = Interrupting(torch.nn.Linear(2, 32), torch.nn.SiLU())
    before = encoder[0].weight.clone()
    with pytest.warns(DKNWarning, match="interrupted at step 6"):
        prior = meta_train(bowl_tasks(), bounds=UNIT, encoder=encoder)
    assert "interrupted" in str(prior)
    assert tune(DKNOptimizer(prior), bowl, 5) > 0.95
    assert torch.equal(encoder[0].weight, before)


def test_the_progress_bar_shows_only_when_wanted(capsys):
    meta_train(bowl_tasks(3), steps=2)
    assert capsys.readouterr().err == ""
    meta_train(bowl_tasks(3), steps=2, progress=True)
    assert "meta-training" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("tasks", "options", "message"),
    [
        ([], {}, "no usable task"),
        ([SourceTask(points(3), [np.nan] * 3)], {}, "no usable task"),
        ([SourceTask([[0, 0], [np.nan, 1]], [1, 2], name="r")], {}, "'r'.*'x0' in row 1"),
        ([*bowl_tasks(1), SourceTask(points(2, d=3), [1, 2])], {}, "task 1.*n x 2"),
        (bowl_tasks(1), {"bounds": UNIT.flip(0)}, "swap"),
        (bowl_tasks(1), {"recipe": "fast"}, "'default', 'paper'"),
        (bowl_tasks(1), {"steps": 0}, "steps is 0"),
        (bowl_tasks(1), {"device": "cuda:99"}, "Use 'cpu'"),
        (bowl_tasks(1) * 100_001, {}, "limit is 100,000"),
    ],
)
def test_bad_input_is_explained(tasks, options, message):
    with pytest.raises(ValueError, match=message):
        meta_train(tasks, **options)
