"""The encoder of the deep kernel, and the base kernel above it.

The encoder is a small network with the weights `w`. Its last layer is cut into a mean, a log
amplitude, a latent vector and some features:

    (m(x), log a(x), p(x), f(x)) = encode(x; w)                              Network.encode

The base kernel compares two settings by what the encoder makes of them:

    k_deep(x, x') = a(x) a(x') [s_1 matern(p(x), p(x')) + s_2 matern(x / l, x' / l)]
                    + f(x) . f(x')                                           Network.embed

The paper's kernel is the first term alone, with `a = 1`, a length scale on `p` and a constant mean.
`kernel.Embedding.covariance` evaluates either. An ensemble's members are stacked, so that one
batched product runs them all.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from botorch_dkn.prior.encoder import output_width
from botorch_dkn.prior.kernel import Embedding, pad
from botorch_dkn.prior.recipe import Recipe

# These belong to the Gaussian process, and have a step size of their own. All but `constant`
# are logarithms.
KERNEL_WEIGHTS = ("gate", "lengthscale", "outputscale", "noise", "offset", "constant")
ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "silu": functional.silu,
    "relu": functional.relu,
    "tanh": torch.tanh,
}


def weight_shapes(recipe: Recipe, width: int, encoder_width: int | None) -> dict[str, torch.Size]:
    """The name and shape of each weight. `encoder_width` is that of a user's encoder's output."""
    # The last layer's columns: the mean and a log amplitude, the latent, the linear features.
    outputs = 2 * recipe.learned_mean + recipe.latent_dim + recipe.features
    sizes = [encoder_width, outputs] if encoder_width else [width, *recipe.hidden, outputs]
    shapes = {"outputscale": (1, 1 + recipe.input_kernel), "noise": (1, 1)}
    shapes["lengthscale"] = (1, width if recipe.input_kernel else 1)
    shapes |= {"offset": (1, 1)} if recipe.adaptive else {}
    shapes |= {} if recipe.learned_mean else {"constant": (1, 1)}
    shapes |= {"gate": (1, width)} if recipe.sparsity and not encoder_width else {}
    for i in range(len(sizes) - 1):
        shapes |= {f"weight{i}": (sizes[i], sizes[i + 1]), f"bias{i}": (1, sizes[i + 1])}
    return {name: torch.Size((recipe.members, *shape)) for name, shape in shapes.items()}


@dataclass(frozen=True)
class Network:
    """Weights with a leading dimension of members, and the function that they define."""

    recipe: Recipe
    weights: dict[str, Tensor]
    encoder: torch.nn.Module | None = None

    @classmethod
    def initial(
        cls, recipe: Recipe, width: int, encoder: torch.nn.Module | None, rng: torch.Generator
    ) -> "Network":
        """Random weights. `encoder`, if given, takes the place of the hidden layers."""
        shapes = weight_shapes(recipe, width, output_width(encoder, width))
        weights = {name: torch.zeros(shape, dtype=torch.float64) for name, shape in shapes.items()}
        layers = sum(name.startswith("weight") for name in weights)
        for i in range(layers):
            weight, bias = weights[f"weight{i}"], weights[f"bias{i}"]
            bound = weight.shape[1] ** -0.5
            if recipe.learned_mean:  # a lively interior and a quiet output
                gain, spread = (0.5, 0.0) if i == layers - 1 else (1.7, 0.6 * (i == 0))
            else:  # torch.nn.Linear's own
                gain, spread = 1.0, bound
            weight.uniform_(-gain * bound, gain * bound, generator=rng)
            bias.uniform_(-spread, spread, generator=rng)
        usual = math.log(2)  # GPyTorch's starting value for all three
        start = (0.8 * math.sqrt(width), 0.2, 0.03) if recipe.input_kernel else (usual,) * 3
        for name, value in zip(("lengthscale", "outputscale", "noise"), start, strict=True):
            weights[name].fill_(math.log(value))
        return cls(recipe, weights, encoder)

    @property
    def noise(self) -> Tensor:
        """Each member's noise variance, `E x 1 x 1`."""
        return self.weights["noise"].exp() + self.recipe.noise_floor

    def to(self, device: torch.device | str) -> "Network":
        """The same weights on `device`. A user's encoder is moved in place."""
        weights = {name: weight.detach().to(device) for name, weight in self.weights.items()}
        encoder = None if self.encoder is None else self.encoder.to(device)
        return replace(self, weights=weights, encoder=encoder)

    def member(self, index: int) -> "Network":
        """One member alone."""
        weights = {name: weight[index, None] for name, weight in self.weights.items()}
        return Network(replace(self.recipe, members=1), weights, self.encoder)

    def merged(self, U: Tensor) -> tuple[Tensor, Embedding]:
        """The whole ensemble's `n x 1` mean and embedding of `n x width` points."""
        return merge_members(*self(U.expand(self.recipe.members, -1, -1)))

    def __call__(self, U: Tensor) -> tuple[Tensor, Embedding]:
        """Maps `E x n x width` points of the unit cube to `E x n x 1` means and an embedding."""
        return self.embed(self.encode(U), U)

    def encode(self, U: Tensor) -> Tensor:
        """The last layers at `E x n x width` points of the unit cube.

            h_0 = gate * (2 u - 1),    h_(i+1) = activation(h_i W_i + b_i)

        The last layer has no activation. A user's encoder takes the place of all before it.
        """
        recipe, weights = self.recipe, self.weights
        if self.encoder is not None:
            hidden = self.encoder(U.flatten(0, 1)).unflatten(0, U.shape[:2])
        else:
            gate = weights["gate"].exp() if "gate" in weights else U.new_ones(())
            hidden = torch.addcmul(-gate, U, gate, value=2)
        layers = 1 if self.encoder is not None else len(recipe.hidden) + 1
        for i in range(layers):
            hidden = torch.baddbmm(weights[f"bias{i}"], hidden, weights[f"weight{i}"])
            hidden = ACTIVATIONS[recipe.activation](hidden) if i < layers - 1 else hidden
        return hidden

    def amplitude(self, outputs: Tensor) -> Tensor:
        """The `E x n` local factors on the kernel's amplitude: 1 where the outputs are 0."""
        if not self.recipe.learned_mean:
            return torch.ones_like(outputs[..., 0])
        return (2 * torch.tanh(outputs[..., 1] / 2)).exp()

    def embed(self, outputs: Tensor, U: Tensor) -> tuple[Tensor, Embedding]:
        """The means, and the base kernel's arguments. All but amplitudes are affine in both."""
        recipe, weights = self.recipe, self.weights
        sizes = [2 * recipe.learned_mean, recipe.latent_dim, recipe.features]
        mean_and_amplitude, latent, features = outputs.split(sizes, dim=-1)
        if recipe.learned_mean:
            mean = mean_and_amplitude[..., :1]
        else:
            mean = weights["constant"].expand(-1, outputs.shape[1], -1)
        deviations = (0.5 * weights["outputscale"]).exp().mT  # the roots of s_1 and s_2
        amplitude = deviations * self.amplitude(outputs).unsqueeze(1)
        inverse_lengths = weights["lengthscale"].neg().exp()
        if recipe.input_kernel:
            terms = latent, (2 * U - 1) * inverse_lengths
            width = max(term.shape[-1] for term in terms)
            points = torch.stack([pad(term, width) for term in terms], dim=1)
        else:
            points = (latent * inverse_lengths).unsqueeze(1)
        return mean, Embedding(points, amplitude.unsqueeze(-1), features, recipe.nu)


def merge_members(means: Tensor, embedding: Embedding) -> tuple[Tensor, Embedding]:
    """One process with the ensemble's mean and covariance: members' disagreement adds to it."""
    mean, share = means.mean(0), len(means) ** -0.5
    features = torch.cat([embedding.features, means - mean], dim=-1).movedim(0, 1).flatten(1)
    points, amplitude = embedding.points.flatten(0, 1), embedding.amplitude.flatten(0, 1)
    return mean, Embedding(points, share * amplitude, share * features, embedding.nu)
