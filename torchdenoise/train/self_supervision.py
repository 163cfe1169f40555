"""Training on noisy images alone: the target is noisy too, with noise that the input cannot predict."""

from collections import deque
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchdenoise.files import read_image
from torchdenoise.noise import estimate_noise
from torchdenoise.train.images import as_frames, check_usable, image_files, skip, with_channels
from torchdenoise.train.recorruption import NoiseLike
from torchdenoise.train.repeats import equally_bright, is_still, thumbnail
from torchdenoise.train.sampler import Scene, seeded
from torchdenoise.train.settings import Settings
from torchdenoise.train.subjects import MeasuredSubject

# More repeats than this hardly clean the target, so a longer series is cut into several.
_MOST_REPEATS = 8
# A frame is compared with this many earlier scenes, on at most this many rows and columns of its centre.
_RECENT_SCENES, _COMPARED_SIDE = 128, 1024
_VALIDATED_SCENES, _VALIDATED_ROWS, _VALIDATED_COLUMNS = 16, 64, 512


class Repeated(MeasuredSubject):
    """Noise2Noise (Lehtinen et al., 2018). One frame is the input, and the others' mean the target."""

    def measure(self) -> tuple[Tensor, float]:
        frames = self.planes.unflatten(0, (-1, self.settings.channels))
        return frames[:1], float(frames.var(0).mean().sqrt())

    def corrupt(self, crop: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        frames = crop.reshape(-1, self.settings.channels, *crop.shape[2:])
        noisy = frames[torch.randint(len(frames), (1,), generator=generator)]
        return noisy, (frames.sum(0) - noisy) / (len(frames) - 1)


class Recorrupted(MeasuredSubject):
    """Recorrupted-to-Recorrupted (Pang et al., 2021): y + z is the input, and y − z the target.

    If z is drawn like the noise of y, the noise of the two is uncorrelated, whatever its spectrum.
    Adding z / 2 and taking 2z away is nearer to the real task, but its noisier target slows learning.
    """

    def measure(self) -> tuple[Tensor, float]:
        self._noise = NoiseLike(estimate_noise(self.planes))
        thinned = self.planes[None, :, :: len(self.planes[0]) // 512 + 1, :: self.planes.shape[2] // 512 + 1]
        return self.planes[None], float(self._noise.draw(thinned, seeded(0)).square().mean().sqrt())

    def corrupt(self, crop: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        noise = self._noise.draw(crop, generator)
        return crop + noise, crop - noise

    def scene(self, crop: Tensor, generator: torch.Generator, level: float | None = None) -> Scene:
        scene = super().scene(crop, generator, level)
        return scene._replace(sigma=scene.sigma * 2**0.5)


@dataclass(frozen=True)
class Shots:
    """The noisy frames of one still scene, each as its file and its number there."""

    frames: tuple[tuple[Path, int], ...]
    pixels: int
    colour: bool
    #: The first file's, for all: white is inferred from the values, which differ from frame to frame.
    value_range: tuple[float, float]
    #: With few scenes none can be spared for validation, so the last rows of each are.
    rows: Literal["all", "training", "validation"] = "all"

    def nbytes(self, channels: int) -> int:
        return 4 * channels * self.pixels * len(self.frames)

    def subject(self, settings: Settings) -> MeasuredSubject:
        (black, white), read = self.value_range, lru_cache(1)(_read_frames)
        frames = [with_channels(read(path)[0][number], settings.channels) for path, number in self.frames]
        unit = (torch.stack(frames) - black) / (white - black)
        subject: MeasuredSubject
        if len(unit) > 1:
            subject = Repeated(equally_bright(unit).flatten(0, 1), settings)
        else:
            subject = Recorrupted(unit[0], settings)
        height, width = subject.planes.shape[1:]
        spared = min(height // 8, _VALIDATED_ROWS)
        if self.rows == "training":
            subject.planes = subject.planes[:, : height - spared]
        elif self.rows == "validation":
            left = max(width - _VALIDATED_COLUMNS, 0) // 2
            subject.planes = subject.planes[:, -spared:, left : left + _VALIDATED_COLUMNS]
        return subject


class _Seen(NamedTuple):
    """A scene that later frames may repeat."""

    position: int
    shape: torch.Size
    thumbnail: Tensor
    frames: list[Tensor]


def find_shots(folder: Path, smallest: int) -> list[Shots]:
    """Every frame under `folder`, with repeats of a still scene put together, within or across files."""
    found: list[Shots] = []
    recent: deque[_Seen] = deque(maxlen=_RECENT_SCENES)
    for path in image_files(folder):
        try:
            frames, value_range = _read_frames(path)
            check_usable(frames, smallest)
        except (OSError, ValueError) as error:
            skip(path, error)
            continue
        for number, frame in enumerate(frames):
            grey = _centre(frame).mean(0)
            new = _Seen(len(found), frame.shape, thumbnail(grey), [grey])
            alike = [seen for seen in recent if seen.shape == new.shape]
            seen = min(alike, key=lambda seen: float(seen.thumbnail.dist(new.thumbnail)), default=None)
            if grey.amin() == grey.amax():
                skip(path, f"frame {number + 1} is constant")
            elif seen and any(torch.equal(grey, earlier) for earlier in seen.frames):
                skip(path, f"frame {number + 1} is a copy of another, with the same noise")
            elif seen and is_still(seen.frames[0], grey):
                shots = found[seen.position]
                found[seen.position] = replace(shots, frames=(*shots.frames, (path, number)))
                seen.frames.append(grey)
                if len(seen.frames) == _MOST_REPEATS:
                    recent = deque((other for other in recent if other is not seen), _RECENT_SCENES)
            else:
                found.append(Shots(((path, number),), frame[0].numel(), len(frame) == 3, value_range))
                recent.append(new)
    if not found:
        raise ValueError(f"{folder} holds no usable image of at least {smallest}×{smallest} pixels")
    return found


def mostly_recorrupted(found: list[Shots]) -> bool:
    """Whether most of training goes to frames that have no repeat."""
    return 2 * sum(shots.pixels for shots in found if len(shots.frames) == 1) > sum(s.pixels for s in found)


def hold_back_rows(found: list[Shots]) -> tuple[list[Shots], list[Shots]]:
    """Split into training and validation: the last rows of some scenes, evenly spaced in name order."""
    count = min(len(found), _VALIDATED_SCENES)
    held = {i * len(found) // count for i in range(count)}
    training = [replace(shots, rows="training") if i in held else shots for i, shots in enumerate(found)]
    return training, [replace(found[i], rows="validation") for i in sorted(held)]


def _read_frames(path: Path) -> tuple[Tensor, tuple[float, float]]:
    """(frames, 1 or 3, H, W) in the file's own units, and its black and white."""
    picture = read_image(path)
    black, white = picture.value_range
    return as_frames(picture.to_tensor()) * (white - black) + black, (black, white)


def _centre(frame: Tensor) -> Tensor:
    top, left = (max(side - _COMPARED_SIDE, 0) // 2 for side in frame.shape[1:])
    return frame[:, top : top + _COMPARED_SIDE, left : left + _COMPARED_SIDE]
