"""A variational autoencoder that draws its noise by QMC, and what that does to its gradients."""

import argparse

import lightning.pytorch as pl
import torch
from torch import nn

import torchqmc as qmc
from torchqmc.lightning import QMCDataModule

SIDE, LATENT, BATCH, DRAWS = 12, 4, 64, 16


def render(u):
    """Images of a blob, whose position and width are a point of the unit cube."""
    axis = torch.linspace(0, 1, SIDE, dtype=u.dtype, device=u.device)
    offsets = torch.cartesian_prod(axis, axis) - (0.2 + 0.6 * u[:, None, :2])
    return torch.exp(-offsets.square().sum(-1) / (2 * (0.08 + 0.12 * u[:, 2:]) ** 2))


class VAE(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(SIDE**2, 64), nn.SiLU(), nn.Linear(64, 2 * LATENT))
        self.decoder = nn.Sequential(nn.Linear(LATENT, 64), nn.SiLU(), nn.Linear(64, SIDE**2))
        # As a submodule it follows the device and precision, and checkpoints hold its position.
        self.noise = qmc.Gaussian(qmc.Sharded(qmc.Sobol(LATENT)))

    def loss(self, images, noise, draws=DRAWS):
        """The negative ELBO. Each image gets consecutive points, which are a balanced block."""
        mean, log_std = self.encoder(images)[:, None].chunk(2, dim=-1)
        z = mean + log_std.exp() * noise(len(images) * draws).view(len(images), draws, LATENT)
        logits = self.decoder(z)
        misfit = (nn.functional.softplus(logits) - images[:, None] * logits).sum(-1)
        divergence = ((mean**2 + (2 * log_std).exp() - 1) / 2 - log_std).sum(-1)
        return misfit.mean() + divergence.mean()

    def training_step(self, batch):
        return self.loss(render(batch), self.noise)

    def validation_step(self, batch):
        # `points` leaves the cursor alone, so validation does not change what training draws.
        self.log("loss", self.loss(render(batch), self.noise.points), sync_dist=True)

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=5e-3)


def gradient_variance(model, images, family, draws, repeats):
    """The variance that the noise gives the gradient on one batch, summed over the parameters."""
    gradients = []
    for seed in range(repeats):
        loss = model.loss(images, qmc.Gaussian(family(LATENT, seed=seed)), draws)
        parts = torch.autograd.grad(loss, list(model.parameters()))
        gradients.append(nn.utils.parameters_to_vector(parts))
    return torch.stack(gradients).var(dim=0).sum().item()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="train and measure briefly")
    parser.add_argument("--devices", type=int, default=1, help="the number of DDP processes")
    args = parser.parse_args()
    steps, repeats = (5, 8) if args.quick else (250, 200)

    torch.manual_seed(0)
    model, data = VAE(), QMCDataModule(qmc.Sobol(3), BATCH, steps, val_steps=4)
    trainer = pl.Trainer(
        max_epochs=4, devices=args.devices, logger=False, enable_checkpointing=False
    )
    trainer.fit(model, data)
    if not trainer.is_global_zero:
        return

    print(f"\nnegative ELBO on the validation set: {trainer.callback_metrics['loss']:.2f}\n")
    print("| Draws an image | Gradient variance, IID | Sobol' | Ratio |\n|---|---|---|---|")
    images = render(qmc.Sobol(3, seed=1)(BATCH))
    for draws in (1, 4, 16, 64):
        iid, sobol = (
            gradient_variance(model.cpu(), images, family, draws, repeats)
            for family in (qmc.IID, qmc.Sobol)
        )
        print(f"| {draws} | {iid:.3g} | {sobol:.3g} | {iid / sobol:.1f} |")


if __name__ == "__main__":
    main()
