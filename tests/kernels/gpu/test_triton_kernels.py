"""Each Triton kernel against the PyTorch path: in the interpreter, and on CUDA where there is a device."""

import mmap
from contextlib import contextmanager
from functools import partial
from unittest.mock import patch

import pytest
import torch
from interpreter import interpreted, on_each_device
from samples import SIGMA, noisy_photograph
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

import torchdenoise as td
from torchdenoise.kernels import gpu
from torchdenoise.kernels.gpu import trust
from torchdenoise.methods.blind import multiscale
from torchdenoise.methods.grouping.bayes_filter import bayes_sums
from torchdenoise.methods.mlp.config import MLPConfig
from torchdenoise.methods.mlp.denoising import mlp_denoise
from torchdenoise.methods.mlp.network import PatchNetwork
from torchdenoise.methods.smoothing.differences import gradient
from torchdenoise.patches import gather_patches, patch_indices
from torchdenoise.patches.matching import Search, match_at

SMALL_GROUPS = {"window": 7, "group_size": 9, "patch_size": 4, "stride": 4}
# Method, options, shape, and the shape of sigma. Small windows keep the interpreter quick.
CASES = {
    "bilateral": ("bilateral", {"window": 5}, (2, 3, 7, 19), "map"),
    "bilateral of one pixel": ("bilateral", {"window": 3}, (1, 1, 1, 1), ()),
    "window wider than the image": ("yaroslavsky", {"window": 7}, (1, 5, 2, 3), (1, 5)),
    "tv": ("tv", {"iterations": 5}, (2, 3, 7, 19), "map"),
    "tv of one column": ("tv", {"iterations": 3}, (2, 1, 9, 1), (2,)),
    "dct": ("dct", {}, (1, 1, 5, 9), "map"),
    "dct across tiles": ("dct", {"preset": "fast"}, (1, 1, 26, 27), ()),
    "dct, empirical": (
        "dct",
        {"preset": "fast", "mode": "empirical", "aggregation": "uniform"},
        (2, 2, 3, 4),
        (2, 2),
    ),
    "nl-means": ("nl-means", {"window": 3}, (2, 3, 43, 8), "map"),
    "nl-means of grey": ("nl-means", {"window": 3, "centre_weight": "one"}, (1, 1, 7, 40), ()),
    "nl-means, pixelwise": ("nl-means", {"window": 3, "mode": "pixelwise"}, (1, 1, 11, 13), "map"),
    "nl-means at stride one": (
        "nl-means",
        {"window": 3, "patch_size": 6, "stride": 1},
        (1, 3, 23, 9),
        (1, 3),
    ),
    "nl-means of five channels": ("nl-means", {"window": 3}, (1, 5, 5, 7), ()),
    "adaptive-nl-means": ("adaptive-nl-means", {"window": 3, "patch_size": 3}, (2, 3, 29, 7), "map"),
    "iterated-nl-means": (
        "iterated-nl-means",
        {"window": 3, "patch_size": 5, "iterations": 1},
        (1, 5, 6, 25),
        (),
    ),
    "nl-means-3d": (td.NLMeans3D, {"window": 3, "patch_size": 3, "frames": 3}, (1, 2, 3, 5, 7), ()),
    "bm3d": ("bm3d", {"window": 5, "stride": 8}, (2, 3, 9, 11), "map"),
    "bm3d, deep stacks": ("bm3d", {"window": 13, "stride": 6, "group_size": (20, 32)}, (1, 1, 19, 17), ()),
    "nl-bayes": ("nl-bayes", SMALL_GROUPS, (2, 3, 7, 9), "map"),
    "nl-bayes, large groups": (
        "nl-bayes",
        {"window": 13, "group_size": 45, "patch_size": 7, "stride": 7},
        (1, 1, 13, 15),
        (),
    ),
    "nl-bayes, patches too large to fuse": ("nl-bayes", SMALL_GROUPS | {"patch_size": 7}, (1, 3, 9, 10), ()),
    "nl-bayes-3d": (td.NLBayes3D, SMALL_GROUPS | {"frames": 3}, (1, 1, 4, 7, 6), ()),
    "mlp": ("mlp", {"stride": 7}, (2, 3, 7, 11), "map"),
    "mlp of grey": ("mlp", {}, (1, 1, 6, 9), ()),
}


def scattered(shape, device):
    """Noisy crops, as a view whose axes lie in reverse order in memory, and whose columns have gaps."""
    *planes, height, width = shape
    images = noisy_photograph(height, width * torch.Size(planes).numel())[0, 0]
    x = torch.stack(images.split(width, 1)).view(shape).to(device)
    view = x.new_empty(2 * width, *shape[-2::-1])[::2].permute(*range(len(shape) - 1, -1, -1))
    return view.copy_(x)


@contextmanager
def unchecked():
    with patch.object(trust, "_fault", return_value=None), patch.object(trust, "_checked", set()):
        yield


def both_paths(call):
    with torch.no_grad():
        with td.use_backend("triton") as ran:
            found = call()
        with td.use_backend("torch"):
            expected = call()
    assert set(ran.values()) == {"triton"}, ran
    return found, expected


@on_each_device
@pytest.mark.parametrize("case", CASES)
@interpreted
def test_a_layer_gives_the_result_of_the_pytorch_path(case, device):
    method, options, shape, sigma = CASES[case]
    layer = td.create(method, SIGMA, **options) if isinstance(method, str) else method(SIGMA, **options)
    sigma = SIGMA * (0.7 + 0.6 * torch.rand((shape[0], 1, *shape[2:]) if sigma == "map" else sigma)).to(
        device
    )
    layer, x = layer.to(device), scattered(shape, device)
    assert_close(*both_paths(lambda: layer(x, sigma)), atol=2e-4 * SIGMA, rtol=0)


# Method, options, shape, the shape of sigma, and the channels of a guide or pilot.
TRAINING = {
    "bilateral": ("bilateral", {"window": 5}, (2, 3, 7, 19), "map", {}),
    "bilateral, guided, on two rows": ("bilateral", {"window": 5}, (2, 1, 2, 3), (2,), {"guide": 5}),
    "yaroslavsky of one column": ("yaroslavsky", {"window": 3}, (1, 2, 4, 1), (), {}),
    "tv": ("tv", {"iterations": 4}, (2, 3, 7, 19), "map", {}),
    "tv of one column": ("tv", {"iterations": 3}, (2, 1, 9, 1), (2,), {}),
    "dct across tiles": ("dct", {"preset": "fast"}, (1, 1, 13, 12), (), {}),
    "dct with a pilot": ("dct", {}, (1, 1, 5, 13), "map", {"pilot": 1}),
    "dct, empirical": ("dct", {"preset": "fast", "mode": "empirical"}, (1, 2, 3, 4), (1, 2), {}),
    "nl-means": ("nl-means", {"window": 3, "h": 1.0}, (2, 1, 43, 8), "map", {}),
    "nl-means, guided": (
        "nl-means",
        {"window": 5, "patch_size": 4, "stride": 2},
        (1, 1, 5, 7),
        (),
        {"guide": 2},
    ),
    "nl-means, pixelwise": ("nl-means", {"window": 3, "mode": "pixelwise"}, (1, 3, 6, 13), "map", {}),
    "bm3d": ("bm3d", {"window": 5, "stride": 8}, (2, 2, 9, 11), "map", {}),
    "bm3d with a pilot": ("bm3d", {"window": 13, "stride": 8}, (1, 1, 15, 14), (), {"pilot": 1}),
    "nl-bayes": ("nl-bayes", SMALL_GROUPS, (2, 3, 7, 9), "map", {}),
    "nl-bayes with a pilot": ("nl-bayes", SMALL_GROUPS | {"group_size": 16}, (1, 1, 9, 11), (), {"pilot": 1}),
}


@on_each_device
@pytest.mark.parametrize("case", TRAINING)
@interpreted
def test_a_layer_gives_the_gradients_of_the_pytorch_path(case, device):
    method, options, shape, sigma, steering = TRAINING[case]
    layer, x = td.create(method, SIGMA, learnable=True, **options).to(device), scattered(shape, device)
    sigma = SIGMA * (0.7 + 0.6 * torch.rand((shape[0], 1, *shape[2:]) if sigma == "map" else sigma)).to(
        device
    )
    steering = {
        name: x[:, :1] / 4 + SIGMA / 2 * torch.randn(shape[0], channels, *shape[2:]).to(device)
        for name, channels in steering.items()
    }
    inputs = [tensor.requires_grad_() for tensor in (x, sigma, *steering.values())] + [*layer.parameters()]
    grad, gradients = torch.randn(shape[::-1]).to(device).permute(3, 2, 1, 0), []
    for backend in ("torch", "triton"):
        with td.use_backend(backend) as ran, unchecked():
            result = layer(x, sigma, **steering)
        with patch.object(gpu, "launcher", wraps=gpu.launcher) as launched:
            gradients.append(torch.autograd.grad(result, inputs, grad, materialize_grads=True))
    assert set(ran.values()) == {"triton"}
    assert [call.args[0].endswith("_backward") for call in launched.call_args_list][:1] == [True]
    for expected, found in zip(*gradients, strict=True):
        assert_close(found, expected, atol=2e-4 * float(expected.abs().max()), rtol=0)


@on_each_device
@interpreted
def test_the_blind_default_with_its_coloured_noise(device):
    # Coarse scales are mirrored to a usable size, and rounding then decides between tied matches. So the
    # paths are compared step by step, on the same groups.
    layer, x = td.NoiseClinic().to(device), scattered((1, 1, 13, 12), device)
    with (
        patch.object(multiscale, "bayes_sums", wraps=bayes_sums) as fused,
        torch.no_grad(),
        td.use_backend("triton"),
        unchecked(),
    ):
        layer(x)
    steps = [call.args for call in fused.call_args_list]
    assert {pilot is None for _, pilot, (noise, *_), *_ in steps if noise.shape[2] > 1} == {True, False}
    for arguments in steps:
        found, expected = both_paths(partial(bayes_sums, *arguments))
        assert torch.equal(found[1], expected[1])
        assert_close(
            *(sums / counts.clamp_min(1) for sums, counts in (found, expected)), atol=2e-4, rtol=1e-6
        )


@pytest.mark.parametrize("case", ["dct, empirical", "bm3d, deep stacks"])
@interpreted
def test_the_longer_products_of_an_older_triton(case):
    from torchdenoise.kernels.gpu import support

    method, options, shape, _ = CASES[case]
    layer, x = td.create(method, SIGMA, **options), scattered((1, 1, *shape[2:]), "cpu")
    with patch.object(support, "_ROW", support.tl.constexpr(16)), unchecked():
        assert_close(*both_paths(lambda: layer(x)), atol=2e-4 * SIGMA, rtol=0)


@on_each_device
@pytest.mark.parametrize("has_pilot", [False, True])
@pytest.mark.parametrize(
    ("channels", "size", "members", "coloured"), [(1, 1, 1, False), (3, 5, 20, False), (2, 3, 35, True)]
)
@interpreted
def test_the_bayes_filter_and_each_of_its_gradients(channels, size, members, coloured, has_pilot, device):
    x, grad = 2 * torch.randn(2, 2, channels, 8, 9, device=device)
    indices = patch_indices(x, size)[0]
    indices = indices[torch.randint(len(indices), (2, 3, members))]
    # Some coloured variances exceed the pilot's, and the second group is flat.
    noise, ridge = 0.1 + torch.rand(2, 2, 3, channels * (size**2 if coloured else 1), device=device)
    tensors, flat_below = (x, x / 2 + 0.3 * torch.randn_like(x), 5 * noise, ridge), x.new_tensor([0, 100, 0])
    results = []
    for backend, dtype in (("triton", torch.float32), ("torch", torch.float64)):
        noisy, pilot, *levels = inputs = [t.to(dtype, copy=True).requires_grad_() for t in tensors]
        levels.append(flat_below.to(dtype)[:, None].expand(2, 3, 1))
        with td.use_backend(backend) as ran, unchecked():
            sums, counts = bayes_sums(noisy, pilot if has_pilot else None, levels, indices, size)
        assert ran == {"bayes_filter": backend}
        results.append(
            (sums, counts, *torch.autograd.grad(sums, inputs, grad.to(dtype), materialize_grads=True))
        )
    for found, expected in zip(*results, strict=True):
        assert_close(found.double(), expected, atol=3e-5 * expected.abs().max().item(), rtol=0)


@interpreted
def test_only_a_group_with_too_small_a_pivot_is_factored_again():
    import triton.language as tl

    x = torch.randn(2, 1, 8, 12)
    x[1, :, :, 6:] += 1000
    indices, noise = patch_indices(x, 4)[:, None], torch.ones(2, 1, 1)

    def estimates(least_pivot):
        with (
            patch("torchdenoise.methods.grouping.ridge.LEAST_PIVOT", least_pivot),
            patch("torchdenoise.kernels.gpu.nl_bayes.model._LEAST_PIVOT", tl.constexpr(least_pivot)),
            unchecked(),
        ):
            return both_paths(lambda: torch.div(*bayes_sums(x, None, (noise, noise, 0 * noise), indices, 4)))

    # Rounding seldom spoils a factor, so the test asks for more than the bright group can give.
    (usual, _), (found, expected) = estimates(0.5), estimates(100.0)
    assert_close(found, expected, atol=0.01, rtol=0)
    assert torch.equal(found[0], usual[0])
    assert (found[1] - usual[1]).abs().max() > 0.1


@on_each_device
@interpreted
def test_a_guide_of_other_channels(device):
    x, guide = scattered((2, 1, 5, 7), device), scattered((1, 3, 5, 7), device)
    assert_close(*both_paths(lambda: td.Bilateral(SIGMA, window=3)(x, guide=guide)))


@on_each_device
@interpreted
def test_a_perceptron_that_sees_a_surround_and_a_pilot(device):
    config = MLPConfig(
        input_size=12, output_size=6, width=192, hidden=64, depth=2, surround=6, guide_size=10, spectra=4
    )
    network, x = PatchNetwork(config, 3).to(device), scattered((1, 3, 5, 9), device)
    for weight in network.parameters():
        weight.detach().normal_(0, 0.1)
    sigma = torch.tensor([0.05, 0.1, 0.01], device=device).view(1, 3, 1, 1)
    exact, expected = both_paths(lambda: mlp_denoise(network, x, sigma, 4, 0.9 * x, torch.float32))
    assert_close(exact, expected)
    quick, _ = both_paths(lambda: mlp_denoise(network, x, sigma, 4, 0.9 * x, torch.bfloat16))
    assert 0 < (quick - expected).norm() < 0.02 * (x - expected).norm()


@on_each_device
@interpreted
def test_an_exported_run_of_tv_steps(device):
    x, steps = scattered((1, 2, 5, 7), "cpu"), [1.0, 0.0, 0.2, 0.4, 0.8, 0.3, 0.3, 0.9, 0.4]
    start = torch.cat([x, *gradient(torch.randn(x.shape) / 30)], 1)
    tensors = [tensor.requires_grad_() for tensor in (start, x, torch.full((1, 1, 5, 7), 0.05))]
    td.TotalVariation()  # Registers the operator.
    results = []
    for backend, place in (("numba", "cpu"), ("triton", device)):
        with td.use_backend(backend):
            state = torch.ops.torchdenoise.tv_steps(*(tensor.to(place) for tensor in tensors), steps).cpu()
        results.append((state, torch.autograd.grad(state.square().sum(), tensors[1:])))
    assert_close(*results)


# Shape, search, and which slabs each image searches.
SEARCHES = {
    "batch": ((2, 3, 9, 11), Search(3, 5, 7, 2), None),
    "too few candidates": ((1, 1, 5, 6), Search(4, 7, 9, 1), None),
    "only the reference": ((1, 2, 4, 4), Search(1, 3, 1, 1), None),
    "many rounds": ((1, 1, 50, 49), Search(2, 47, 6, 23), None),
    "more members than a warp holds": ((1, 1, 26, 25), Search(2, 25, 300, 12), None),
    "slabs": ((2, 2, 21, 8), Search(3, 5, 11, 3), [[True, True, False], [True, True, True]]),
}


@on_each_device
@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("case", SEARCHES)
@interpreted
def test_matches_are_the_nearest(case, tied, device):
    shape, search, searched = SEARCHES[case]
    x = scattered(shape, device).mul(3).round() if tied else scattered(shape, device)
    slabs, own = (1, 0) if searched is None else (3, 1)
    searched = None if searched is None else torch.tensor(searched, device=device)
    size = search.patch_size
    rows, columns = (
        torch.arange(0, side - size + search.stride, search.stride, device=device).clamp_max(side - size)
        for side in (shape[2] // slabs, shape[3])
    )
    # A GPU gives a program fewer references than the interpreter does.
    with patch("torchdenoise.kernels.gpu.matching._REFERENCES_PER_PROGRAM", 16):
        found, expected = both_paths(lambda: match_at(x, rows, columns, search, searched, own))
    assert_close(found.distances, expected.distances)
    assert_close(
        found.indices[..., 0] if tied else found.indices,
        expected.indices[..., 0] if tied else expected.indices,
    )

    groups, real = gather_patches(x, found.indices, size), found.distances.isfinite()
    assert_close((groups - groups[:, :, :1]).square().mean((3, 4, 5))[real], found.distances[real])
    for members, is_real in zip(found.indices.flatten(0, 1), real.flatten(0, 1), strict=True):
        assert len(members.unique()) == is_real.sum()


@on_each_device
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("bilateral", {"window": 3}),
        ("tv", {"iterations": 4}),
        ("dct", {}),
        ("nl-means", {"window": 3, "patch_size": 3}),
        ("iterated-nl-means", {"window": 3, "patch_size": 3, "iterations": 1}),
        ("bm3d", {"window": 5, "stride": 8}),
        ("nl-bayes", SMALL_GROUPS),
        ("mlp", {"stride": 10}),
    ],
)
@interpreted
def test_a_contrast_of_a_million_sigmas_costs_no_more_than_on_the_pytorch_path(method, options, device):
    x = torch.randn(1, 1, 10, 24, device=device) + 1e6 * (torch.arange(24, device=device) > 12)
    layer = td.create(method, 1.0, data_range=10, **options).to(device)
    results = both_paths(lambda: layer(x))
    exact = layer(x.double())
    for side, rounding in ((slice(0, 13), 1e-3), (slice(13, 24), 1e6 * torch.finfo().eps)):
        found, usual = ((result - exact)[..., side].square().mean().sqrt() for result in results)
        assert found <= 1.5 * usual + rounding, (side, found, usual)


class FarApart(TorchDispatchMode):
    """Calls kernels on sparse memory, in which two steps along any axis pass 2³¹ elements."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        name = operation.overloadpacket.__name__
        if operation.namespace != "torchdenoise":
            return operation(*args, **kwargs or {})
        on_meta = operation(*tree_map_only(torch.Tensor, lambda t: t.to("meta"), args))
        outputs = tree_map_only(torch.Tensor, lambda t: torch.zeros_like(t, device="cpu"), on_meta)
        # Matches are written as flat arrays.
        outputs = outputs if name == "match" else tree_map_only(torch.Tensor, self.spread, outputs)
        gpu.launcher(name)(outputs, *tree_map_only(torch.Tensor, self.spread, args))
        return tree_map_only(torch.Tensor, torch.Tensor.contiguous, outputs)

    @staticmethod
    def spread(tensor):
        strides = [3 * 2**29 + step for step in torch.empty(tensor.shape).stride()]
        size = (sum(tensor.shape) + 1) * 2**31 * tensor.element_size()
        no_reserve = getattr(mmap, "MAP_NORESERVE", 0x4000)
        memory = mmap.mmap(-1, size, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | no_reserve)
        return torch.frombuffer(memory, dtype=tensor.dtype).as_strided(tensor.shape, strides).copy_(tensor)


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        outputs = operation(*args, **kwargs or {})
        self.calls.append((operation, args, outputs))
        return outputs


def probes():
    """Each operation, without gradients and, if it has a backward kernel, with."""
    for method in ("bilateral", "tv", "dct", "nl-means", "iterated-nl-means", "bm3d", "nl-bayes", "mlp"):
        td.create(method)
    return [(name, False) for name in trust._probes] + [(name, True) for name in trust._backwards]


@interpreted
def test_offsets_do_not_overflow():
    for operation, gradients in probes():
        probe = partial(trust.probed, operation, (), gradients, torch.device("cpu"), torch.float32)
        with td.use_backend("torch"):
            expected = probe()
        with unchecked(), td.use_backend("triton") as ran, FarApart():
            assert_close(probe(), expected, atol=1e-3, rtol=0)
        assert ran[operation] == "triton"


@interpreted
def test_a_kernel_fits_in_a_cuda_graph():
    """It takes nothing from the host, and keeps nothing that it allocates."""
    from triton.runtime.interpreter import InterpretedFunction

    seen = set()
    for operation, gradients in probes():
        with td.use_backend("triton"), Recorder() as outside:
            trust.probed(operation, (), gradients, torch.device("meta"), torch.float32)
        for called, arguments, outputs in outside.calls:
            if called.namespace == "torchdenoise":
                seen.add(name := called.overloadpacket.__name__)
                given = {
                    t.untyped_storage()._cdata
                    for t in tree_leaves((arguments, outputs))
                    if torch.is_tensor(t)
                }
                with patch.object(InterpretedFunction, "run") as launch, Recorder() as inside:
                    gpu.launcher(name)(outputs, *arguments)
                made = [t for t in tree_leaves([call[2] for call in inside.calls]) if torch.is_tensor(t)]
                assert all(t.is_meta for t in made), name
                given |= {t.untyped_storage()._cdata for t in made}
                launched = [
                    t
                    for t in tree_leaves([tuple(call) for call in launch.call_args_list])
                    if torch.is_tensor(t)
                ]
                assert launched, name
                assert all(t.untyped_storage()._cdata in given for t in launched), name
                with patch.object(InterpretedFunction, "run"), Recorder() as again:
                    gpu.launcher(name)(outputs, *arguments)
                assert len(again.calls) == len(inside.calls), name
    assert seen == set(gpu.FILES)
