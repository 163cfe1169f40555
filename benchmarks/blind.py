"""Blind denoising with the defaults and nothing given: python benchmarks/blind.py EXPERIMENT FOLDER."""

import argparse
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

import torchdenoise as td
from torchdenoise.evaluation import psnr
from torchdenoise.files import read_tensor
from torchdenoise.noise import GaussianNoise, PoissonGaussianNoise, VarianceStabilised, estimate_sensor_noise

Rows = Iterator[dict[str, float]]


def decibels(result: Tensor, clean: Tensor) -> float:
    # An image that comes back unchanged would make the mean infinite.
    return min(float(psnr(result.clamp(0, 1), clean)), 60)


def before_and_after(noisy: Tensor, clean: Tensor) -> dict[str, float]:
    before, after = decibels(noisy, clean), decibels(td.NoiseClinic()(noisy), clean)
    return {"as shot": before, "noise-clinic": after, "gain": after - before}


def pairs(paths: list[Path]) -> Rows:
    """Camera shots `*_real.*` against the means of many, `*_mean.*`."""
    for path in paths:
        mean = path.with_name(path.name.replace("_real.", "_mean."))
        yield before_and_after(read_tensor(path), read_tensor(mean))


def camera(paths: list[Path]) -> Rows:
    """Photographs through a simulated camera."""
    from blind_camera import shoot

    for seed, path in enumerate(paths):
        yield before_and_after(*(torch.from_numpy(shot).permute(2, 0, 1) for shot in shoot(path, seed)))


def white(paths: list[Path]) -> Rows:
    """White noise of σ = 25, against NL-Bayes that is told so."""
    for clean in map(read_tensor, paths):
        noisy = GaussianNoise(25 / 255)(clean)
        blind, told = (decibels(layer(noisy), clean) for layer in (td.NoiseClinic(), td.NLBayes(25 / 255)))
        yield {"noise-clinic": blind, "nl-bayes": told, "difference": blind - told}


def untouched(paths: list[Path]) -> Rows:
    """Photographs with no noise added, against themselves."""
    for clean in map(read_tensor, paths):
        yield {"noise-clinic": decibels(td.NoiseClinic()(clean), clean)}


def photons(paths: list[Path]) -> Rows:
    """Poisson noise at a peak of 20 photons: BM3D stabilised with nothing given, and plain at several σ."""
    for clean in map(read_tensor, paths):
        noisy = PoissonGaussianNoise(1 / 20)(clean)
        result = VarianceStabilised(td.BM3D())(noisy)
        yield {
            "stabilised": decibels(result, clean),
            "brightness error, %": float(100 * (result.mean() / clean.mean() - 1)),
            **{f"bm3d at σ = {s}": decibels(td.BM3D(s / 255)(noisy), clean) for s in (41, 43, 45, 48)},
        }


def sensor(paths: list[Path]) -> Rows:
    """The error of the estimated gain and read noise, for 50 photons at white and a read noise of 3."""
    model = PoissonGaussianNoise(1 / 50, 3 / 50)
    for clean in map(read_tensor, paths):
        found = estimate_sensor_noise(model(clean))
        errors = {
            name: abs(float(getattr(found, name)) / getattr(model, name) - 1) for name in found._fields[:2]
        }
        yield {
            **{f"{name} error, %": 100 * error for name, error in errors.items()},
            "both within 15%": float(max(errors.values()) <= 0.15),
        }


def main() -> None:
    experiments = {run.__name__: run for run in (pairs, camera, white, untouched, photons, sensor)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("experiment", choices=experiments)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--every", type=int, default=1, help="take only every n-th image")
    arguments = parser.parse_args()
    paths = sorted(arguments.folder.glob("*_real.*" if arguments.experiment == "pairs" else "*.*"))
    if not paths:
        parser.error(f"no images for this experiment in {arguments.folder}")

    torch.manual_seed(0)
    with torch.no_grad():
        rows = list(experiments[arguments.experiment](paths[:: arguments.every]))
    print(f"{f'{len(rows)} images':24}{'mean':>8}{'least':>8}{'most':>8}")
    for name in rows[0]:
        values = [row[name] for row in rows]
        print(f"{name:24}{sum(values) / len(values):8.2f}{min(values):8.2f}{max(values):8.2f}")


if __name__ == "__main__":
    main()
