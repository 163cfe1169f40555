"""The endless series of noisy crops that a run trains on."""

import math
from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor

from torchdenoise.core.denoiser import Denoiser
from torchdenoise.methods.mlp.pilot import pilot_filter
from torchdenoise.train.augmentation import recoloured, shrinking, shrunk
from torchdenoise.train.sampler import SCENE_SIZE, PatchSampler, Scene, seeded
from torchdenoise.train.settings import Settings
from torchdenoise.train.subjects import Source, Subject

# How often a pixel is estimated, on average, before its scene is replaced. Some scenes are dear.
_USES, _USES_WITH_SPECTRA, _USES_WITH_PILOT = 2, 4, 8
# With a folder larger than memory, how many scenes are cut from one share before the next is read.
_SCENES_PER_SHARE = 256
_SCENE_STREAM = 1
_MOSAICS = (4, 5, 3)


def patch_sampler(sources: Sequence[Source], settings: Settings, rank: int, memory: float) -> PatchSampler:
    config = settings.config
    area = min(sum(source.pixels for source in sources) / len(sources), SCENE_SIZE**2)
    uses = _USES_WITH_PILOT if config.guide_size else _USES_WITH_SPECTRA if config.spectra else _USES
    renewal = settings.batch_size * config.output_size**2 / (uses * area)
    scenes = Scenes(sources, settings, rank, memory)
    # Overlapping patches would share the noise of a noisy target, and so average less of it away.
    fitting = (
        side for side in _MOSAICS if settings.batch_size % side**2 == 0 and not settings.self_supervised
    )
    keys = settings.seed, rank
    return PatchSampler(config, scenes.make, settings.batch_size, renewal, keys, next(fitting, 1))


def with_pilot(scene: Scene, settings: Settings) -> Scene:
    if not settings.config.guide_size:
        return scene
    with torch.no_grad():
        return scene._replace(pilot=_training_pilot()(scene.noisy, scene.sigma))


@cache
def _training_pilot() -> Denoiser:
    return pilot_filter("default")


class Scenes:
    """Crops in all eight orientations, from at most `memory` bytes of images at a time."""

    def __init__(self, sources: Sequence[Source], settings: Settings, rank: int, memory: float) -> None:
        self._settings, self._rank = settings, rank
        shuffled = [sources[i] for i in torch.randperm(len(sources), generator=seeded(settings.seed))]
        self._shares = _share_out(shuffled, settings.channels, memory)
        self._loaded: list[Source] | None = None
        self._subjects: list[Subject] = []

    def make(self, number: int) -> Scene:
        settings = self._settings
        generator = seeded(settings.seed, self._rank, number, _SCENE_STREAM)
        share = self._shares[(number // _SCENES_PER_SHARE + self._rank) % len(self._shares)]
        if share is not self._loaded:
            self._subjects.clear()  # Freed before the next ones are read.
            self._subjects, self._loaded = [source.subject(settings) for source in share], share
            self._sizes = torch.tensor([float(source.pixels) for source in share])
        subject = self._subjects[int(torch.multinomial(self._sizes, 1, generator=generator))]

        factor = shrinking(generator) if settings.augment else 1.0
        crop = _random_crop(subject.planes[None], round(SCENE_SIZE * factor), generator)
        if settings.augment:
            height, width = (min(math.ceil(side / factor), SCENE_SIZE) for side in crop.shape[2:])
            crop = recoloured(shrunk(crop, (height, width)), generator)
        scene = subject.scene(crop, generator)
        turns = torch.randint(2, (3,), generator=generator).tolist()
        noisy, target = (_turned(image, *turns) for image in scene[:2])
        return with_pilot(Scene(noisy, target, scene.sigma), settings)


def _random_crop(image: Tensor, size: int, generator: torch.Generator) -> Tensor:
    for dim in (2, 3):
        length = min(size, image.shape[dim])
        # Crops that would overhang are moved inside, so that the border is not left out.
        slack, last = length // 4, image.shape[dim] - length
        start = int(torch.randint(-slack, last + slack + 1, (), generator=generator))
        image = image.narrow(dim, min(max(start, 0), last), length)
    return image


def _turned(image: Tensor, down: int, across: int, transposed: int) -> Tensor:
    image = image.flip([2] * down + [3] * across)
    return image.mT.contiguous() if transposed else image


def _share_out(sources: list[Source], channels: int, memory: float) -> list[list[Source]]:
    """Cut the list into shares of about equal size. Only a share of one image can be above the limit."""
    total = sum(source.nbytes(channels) for source in sources)
    target = total / math.ceil(total / memory)
    shares: list[list[Source]] = [[]]
    held = 0
    for source in sources:
        if shares[-1] and (held >= target or held + source.nbytes(channels) > memory):
            shares.append([])
            held = 0
        shares[-1].append(source)
        held += source.nbytes(channels)
    return shares
