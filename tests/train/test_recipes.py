"""A few steps of the recipes in training/."""

import runpy
import shutil
import sys
from pathlib import Path

import pytest
import torch
from PIL import Image
from samples import SIGMA, add_noise, photograph, psnr

import torchdenoise as td
from torchdenoise.core.archive import read_archive
from torchdenoise.core.storage import shipped_file
from torchdenoise.methods.blind.correction import CORRECTOR_FORMAT
from torchdenoise.methods.mlp.model_file import load_networks
from torchdenoise.noise.estimation.blind import WEIGHTS_FORMAT
from torchdenoise.train.checkpoint import Checkpoint

RECIPES = Path(__file__).parents[2] / "training"
CLEAN = photograph(32, 32)


@pytest.fixture
def follow(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(RECIPES)
    Path("photos").mkdir()
    for number in range(3):
        crop = photograph(120, 120)[0, 0, 30 * number : 30 * number + 40, :40]
        Image.fromarray((255 * crop).byte().numpy()).save(f"photos/{number}.png")

    def follow(recipe, arguments):
        monkeypatch.setattr(sys, "argv", [recipe, *arguments.split()])
        runpy.run_path(str(RECIPES / recipe), run_name="__main__")

    yield follow
    torch.set_flush_denormal(False)


@pytest.mark.usefixtures("no_plots")
def test_the_first_and_the_last_run_of_the_grey_mlp(follow):
    start = Path("runs", runpy.run_path(str(RECIPES / "mlp.py"))["RUNS"]["mlp-grey"].start)
    start.mkdir(parents=True)
    shutil.copy(shipped_file("mlp-grey.safetensors"), start / "last.safetensors")
    follow("mlp.py", "photos photos runs --only base-grey mlp-grey --steps 2 --batch-size 16")
    assert Checkpoint.load(Path("runs/base-grey")).step == 2
    made, shipped = td.MLPDenoiser.load("runs/mlp-grey.safetensors"), td.MLPDenoiser(channels=1)
    noisy = add_noise(CLEAN)
    assert not torch.equal(made(noisy, SIGMA), shipped(noisy, SIGMA))
    assert psnr(made(noisy, SIGMA), CLEAN) > psnr(shipped(noisy, SIGMA), CLEAN) - 0.2


def test_the_mixture(follow):
    follow("epll.py", "photos -o prior.safetensors --steps 2")
    noisy = add_noise(CLEAN)
    assert psnr(td.EPLL.load("prior.safetensors", SIGMA)(noisy), CLEAN) > psnr(noisy, CLEAN) + 4


def test_the_database(follow):
    follow("global_mmse.py", "photos -o patches.safetensors --steps 2")
    layer = td.GlobalMMSE.load("patches.safetensors", SIGMA)
    assert layer.database.patches.shape == (99, 1, 12, 12)
    assert psnr(layer(add_noise(CLEAN)), CLEAN) > psnr(add_noise(CLEAN), CLEAN) + 4


def test_the_noise_estimator(follow):
    follow("noise_estimator.py", "runs photos --steps 1")
    made, shipped = (
        read_archive(path, WEIGHTS_FORMAT)[0]
        for path in ("runs/noise-estimator.safetensors", shipped_file("noise-estimator.safetensors"))
    )
    assert {name: made[name].shape for name in made} == {name: shipped[name].shape for name in shipped}
    assert all(weight.isfinite().all() for weight in made.values())


@pytest.mark.parametrize("kind", ["guided", "alone"])
def test_the_corrector_goes_on_from_the_shipped_weights(follow, kind):
    file = f"noise-corrector-{kind}.safetensors"
    start = shutil.copy(shipped_file(file), "start.safetensors")
    follow("noise_corrector.py", f"runs photos --kind {kind} --steps 1 --init {start} --seed 1")
    made, shipped = (read_archive(path, CORRECTOR_FORMAT)[0] for path in (f"runs/{file}", start))
    assert 0 < max((made[name] - shipped[name]).abs().max() for name in shipped) < 0.01


def test_the_refiner(follow):
    follow("noise_clinic.py", "runs photos --only grey --steps 1 --batch-size 16")
    assert load_networks("runs/noise-clinic-grey.safetensors")["grey"].config.guide_size
