from functools import partial
from itertools import product

import loops
import numpy as np
import pytest
import torch
from samples import SIGMA, add_noise, photograph, psnr
from scipy.ndimage import gaussian_filter
from stack_samples import beads, panning
from torch.testing import assert_close

import torchdenoise as td
from torchdenoise.methods.grouping.bayes_filter import bayes_sums
from torchdenoise.methods.grouping.nl_bayes_3d import two_steps
from torchdenoise.patches import chunking
from torchdenoise.patches.matching import Search

SIZE, WINDOW, MEMBERS, STRIDE, FRAMES = 3, 9, 25, 2, 3
SMALL = {"patch_size": SIZE, "window": WINDOW, "group_size": MEMBERS, "stride": STRIDE, "frames": FRAMES}


def blurred(x, width):
    return gaussian_filter(x, width, mode="constant", radius=int(np.ceil(2.5 * width)), axes=(-2, -1))


def loop_step(y, guide, model, variance, removed, ridge, depth, frame_stride):
    """One step on (C, T, H, W), with a variance for each frame."""
    slabs, (height, width) = y.shape[1] - depth + 1, y.shape[2:]
    sums, totals = np.zeros_like(y), np.zeros_like(y)
    steps = (np.diff(guide, axis=1) ** 2).mean(0) / np.minimum(variance[1:], variance[:-1])[:, None, None]
    change = blurred(steps, 3)

    def block(t, i, j):
        return np.s_[..., t : t + depth, i : i + SIZE, j : j + SIZE]

    def grid(length, shift):
        return [max(place - shift, 0) for place in loops.grid(length + shift, SIZE, STRIDE)]

    def around(place, length):
        return range(max(place - WINDOW // 2, 0), min(place + WINDOW // 2, length - SIZE) + 1)

    for turn, t in enumerate(loops.grid(y.shape[1], depth, frame_stride)):
        own, (down, across) = variance[t : t + depth], [(0, 0), (1, 1), (0, 1), (1, 0)][turn % 4]
        nearest = sorted(range(slabs), key=lambda s: abs(s - t))[:FRAMES]
        alike = [s for s in nearest if abs(np.log2(variance[s : s + depth] / own)).max() <= 1]
        for i, j in product(grid(height, down), grid(width, across)):
            distances = {
                p: ((guide[block(*p)] - guide[block(t, i, j)]) ** 2 / own[:, None, None]).sum()
                for p in product(alike, around(i, height), around(j, width))
            }
            group = sorted(distances, key=distances.get)[:MEMBERS]
            noise = np.diag(np.mean([variance[s : s + depth] for s, _, _ in group], 0).repeat(SIZE**2))
            for c in range(len(y)):
                patches, samples = (np.array([x[c][block(*p)].ravel() for p in group]) for x in (y, model))
                inverse = np.linalg.inv(np.cov(samples.T) + ridge * noise)
                estimates = patches - removed * (patches - patches.mean(0)) @ inverse @ noise
                for (s, v, u), estimate in zip(group, estimates, strict=True):
                    within = change[s : s + depth - 1, v : v + SIZE, u : u + SIZE]
                    weight = (1 + within.sum(0) / max(depth - 1, 1)) ** -2
                    sums[c][block(s, v, u)] += weight * estimate.reshape(depth, SIZE, SIZE)
                    totals[c][block(s, v, u)] += weight
    return sums / totals


def loop_nl_bayes_3d(x, sigma, depth, frame_stride):
    basis = loops.OPPONENT if len(x) == 3 else np.eye(len(x))
    y, level = np.tensordot(basis, x, 1), sigma[:, None, None]
    removed = 1.5 + 2 * (1 + 0.8 * depth * SIZE**2 / MEMBERS)
    pilot = loop_step(y, y[:1] if len(x) == 3 else y, y, sigma**2, removed, 1.5, depth, frame_stride)
    residual, events = (y - pilot) / level, 0
    for width, bound in [(3, 3.3), (1.5, 3.7), (0.75, 4.1)]:
        deviation = np.linalg.norm(blurred(np.pad([[1.0]], 10), width))
        found = np.tanh(8 * blurred((abs(blurred(residual, width)) / deviation - bound).clip(0), width))
        events = (1 - found) * events + found * blurred(residual, width / 2)
    assert depth == 1 or abs(events).max() > 0.1  # The sample has an event to restore.
    pilot = pilot + 2 * level * events
    return np.tensordot(basis.T, loop_step(y, pilot, pilot, sigma**2, 1.2, 1.2, depth, frame_stride), 1)


@pytest.mark.parametrize(
    ("channels", "levels", "depth", "frame_stride"),
    [(1, [1, 1, 1, 1], 1, 1), (3, [1, 1, 1.2, 1.3, 3, 3, 3], 2, 1), (2, [1] * 8, 3, 2)],
)
def test_equals_a_plain_loop(channels, levels, depth, frame_stride):
    sigma = SIGMA * torch.tensor(levels, dtype=torch.float64).view(1, -1, 1, 1)
    x = add_noise(panning(len(levels), 10, channels, torch.float64)[0, ..., :9], sigma)
    x[:, 1, 4:6, 4:6] += 4 * SIGMA
    expected = torch.from_numpy(loop_nl_bayes_3d(x.numpy(), sigma.flatten().numpy(), depth, frame_stride))
    layer = td.NLBayes3D(patch_depth=depth, frame_stride=frame_stride, beta1=2, **SMALL)
    assert_close(layer(x, sigma), expected, atol=1e-6, rtol=0)
    with td.use_backend("numba"):
        assert_close(layer(x.float(), sigma), expected.float(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("backend", ["numba", "torch"])
def test_regions_leave_no_seams(backend, monkeypatch):
    x, layer = add_noise(panning(11, 17)), td.NLBayes3D(SIGMA, **SMALL)
    with td.use_backend(backend):
        whole = layer(x)
        monkeypatch.setattr(chunking, "_CPU_ELEMENTS", 2**11)
        assert_close(layer(x), whole, atol=1e-4, rtol=0)


def test_the_compiled_gradients_are_those_of_pytorch():
    x, found = add_noise(panning(4, 12, 3)).requires_grad_(), []
    sigma = (SIGMA * torch.linspace(1, 1.3, 4)).view(1, 1, 4, 1, 1).requires_grad_()
    layer, direction = td.NLBayes3D(learnable=True, **SMALL), torch.randn_like(x)
    for backend in ("numba", "torch"):
        with td.use_backend(backend):
            found.append(torch.autograd.grad(layer(x, sigma), [x, sigma, *layer.parameters()], direction))
    assert_close(*found, atol=1e-3, rtol=1e-3)


def test_compiles_as_one_graph():
    torch.compiler.reset()
    layer, x = td.NLBayes3D(SIGMA, **SMALL), add_noise(panning(2, 8))
    assert_close(torch.compile(layer, fullgraph=True, backend="eager")(x), layer(x))


def frame_by_frame(x, sigma=SIGMA):
    """A fixed baseline, which does not move when `NLBayes` is tuned."""
    return td.NLBayes(sigma, window=39, stride=4, beta2=0.68)(x[0].transpose(0, 1)).transpose(0, 1)[None]


@pytest.mark.parametrize("channels", [1, 3])
def test_a_movie_gains_two_decibels_over_single_frames(channels):
    clean = panning(8, 48, channels)
    noisy = add_noise(clean)
    fast, default, best = (
        psnr(td.NLBayes3D(SIGMA, preset=p)(noisy), clean) for p in ("fast", "default", "best")
    )
    assert psnr(frame_by_frame(noisy), clean) + 2 < fast < min(default, best)


def test_patches_suit_the_axis():
    clean = beads()
    movie, volume = (psnr(td.NLBayes3D(SIGMA, axis=axis)(add_noise(clean)), clean) for axis in "TZ")
    assert volume > movie + 0.3
    assert [td.NLBayes3D(axis="Z", spacing=spacing).patch_depth for spacing in (1, 2, 5)] == [4, 3, 2]


@pytest.mark.parametrize("known", [True, False])
def test_frames_at_two_levels_are_as_good_as_alone(known):
    clean, levels = panning(10, 64), torch.tensor([5] * 5 + [40] * 5)
    sigma = levels.view(1, 1, -1, 1, 1) / 255
    noisy = add_noise(clean, sigma)
    result = td.NLBayes3D()(noisy, sigma if known else None)
    for level in (5, 40):
        half = np.s_[:, :, levels == level]
        alone = td.NLBayes3D()(noisy[half], level / 255 if known else None)
        assert psnr(result[half], clean[half]) > psnr(alone, clean[half]) - 0.3


def test_clean_frames_between_noisy_ones_still_help_each_other():
    clean, sigma = panning(10, 48), torch.tensor([5, 40] * 5).view(1, 1, -1, 1, 1) / 255
    noisy = add_noise(clean, sigma)
    result, single = td.NLBayes3D()(noisy, sigma)[:, :, ::2], frame_by_frame(noisy[:, :, ::2], 5 / 255)
    assert psnr(result, clean[:, :, ::2]) > psnr(single, clean[:, :, ::2]) + 2


def test_nothing_leaks_across_a_cut():
    first, second = panning(5, 64), photograph(256, 320)[:, :, None, -64:, -64:].expand(-1, -1, 5, -1, -1)
    noisy, layer = add_noise(torch.cat([first, second], 2)), td.NLBayes3D(SIGMA)
    together, apart = layer(noisy), torch.cat([layer(shot) for shot in noisy.chunk(2, 2)], 2)
    for t, own, other in ((4, first[:, :, -1], second[:, :, 0]), (5, second[:, :, 0], first[:, :, -1])):
        ghost = ((together - apart)[:, :, t] * (other - own)).sum() / (other - own).square().sum()
        assert abs(ghost) < 0.01
        assert psnr(together[:, :, t], own) > psnr(apart[:, :, t], own) - 0.3


@pytest.mark.parametrize("axis", ["T", "Z"])
@pytest.mark.parametrize(("width", "height"), [(0.4, 10), (1, 6), (2, 3), (4, 2)])
def test_a_spot_in_one_frame_survives(axis, width, height):
    noisy = add_noise(photograph(40, 40)[:, :, None].expand(-1, -1, 9, -1, -1))
    bell, spot = torch.exp(-0.5 * ((torch.arange(40) - 20) / width) ** 2), torch.zeros_like(noisy)
    spot[0, 0, 4] = height * SIGMA * torch.outer(bell, bell)
    layer = td.NLBayes3D(SIGMA, axis=axis)
    shares = ((layer(noisy + spot) - layer(noisy)) * spot[:, :, 4:5]).sum((0, 1, 3, 4)) / spot.square().sum()
    assert shares[4] > 0.75
    assert shares[[3, 5]].abs().max() < 0.1


def test_the_two_steps_take_a_variance_for_each_frame_and_frequency():
    """A flat spectrum, read from each group's mean frame number, is white noise that grows with time."""

    def estimate(spectrum, matches, means, noisy, pilot=None):
        noise = spectrum(means)
        return bayes_sums(noisy, pilot, (noise, noise, 0 * noise[..., :1]), matches.indices, 4)

    def coloured(times):
        return (1 + times / 10).repeat_interleave(16, 2)

    x, times = add_noise(panning(5, 16).double()) / SIGMA, torch.arange(5.0).double().view(1, 1, 5, 1, 1)
    run = partial(two_steps, x, 1 + times / 10, (Search(4, 9, 24, 3, 2, 3),) * 2)
    assert_close(run((partial(estimate, coloured),) * 2, times), run((partial(estimate, torch.clone),) * 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axis": "Y"}, "axis.*'T', 'Z'"),
        ({"spacing": 2}, 'spacing.*axis="Z"'),
        ({"axis": "Z", "spacing": 0}, "spacing.*above zero"),
        ({"frames": 4}, "frames.*odd"),
        ({"patch_depth": 0}, "patch_depth"),
        ({"frame_stride": 3}, "frame_stride.*at most patch_depth = 2"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        td.NLBayes3D(**options)
