"""Trains PPO on a task's raw history, through an encoder that ignores the subjects' order.

It takes the arguments of train_ppo.py, and needs the `rl` extra.
"""

import torch
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor
from torch import nn
from train_ppo import main

OBSERVED = 3  # A value of the history's `status`
HEADS, WIDTH = 2, 32


class OrderBlind(BaseFeaturesExtractor):
    """Sums a learnt embedding of the subjects, and compares the sums with each other.

    Each subject's covariates are embedded alike. Weighted sums of the embeddings then give a few
    vectors: the arriving subject; for each arm, its subjects less those of the mean arm; and the
    subjects weighted by their responses. No sum depends on the order of the earlier subjects. The
    features are those vectors' inner products, and how far the trial has come.
    """

    def __init__(self, space):
        arms = int(space["treatments"].high.max()) + 1
        pairs = torch.triu_indices(arms + 2, arms + 2)
        super().__init__(space, HEADS * pairs.shape[1] + 2)
        self.arms, self.pairs = arms, pairs
        self.embed = nn.Linear(space["covariates"].shape[1] + 1, HEADS * WIDTH, bias=False)

    def forward(self, obs):
        covariates, status = obs["covariates"], obs["status"]
        n = status.shape[1]
        on_arm = (obs["treatments"][:, None] == torch.arange(self.arms)[:, None]).float()
        observed = (status == OBSERVED).float()
        count = observed.sum(1, keepdim=True)
        mean = obs["responses"].sum(1, keepdim=True) / count.clamp(min=1)
        responses = (obs["responses"] - mean) * observed / (count + 10)
        arriving = obs["subject"].reshape(len(status), -1)[:, :n]  # PPO gives it one-hot.
        weights = [arriving[:, None], on_arm - on_arm.mean(1, keepdim=True), responses[:, None]]

        # The embedding is linear, so summing before it gives the same vectors with less work.
        rows = nn.functional.pad(covariates, (1, 0), value=1.0)
        vectors = self.embed(torch.cat(weights, 1) @ rows).unflatten(2, (HEADS, WIDTH))
        products = torch.einsum("bihw,bjhw->bhij", vectors, vectors)
        products = products[..., self.pairs[0], self.pairs[1]].flatten(1)
        progress = on_arm.sum((1, 2))[:, None] / n
        return torch.cat([products.asinh(), progress, (n * (1 - progress) + 1).rsqrt()], 1)


if __name__ == "__main__":
    main(__doc__, "history", features_extractor_class=OrderBlind)
