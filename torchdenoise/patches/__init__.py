"""Patch operations in plain PyTorch: the parts from which the patch-based methods are built.

Images are (B, C, H, W). A patch is named by the flat index `row * W + column` of its top-left pixel.
"""

from torchdenoise.patches.aggregation import aggregate_patches
from torchdenoise.patches.chunking import map_tiles
from torchdenoise.patches.extraction import extract_patches, gather_patches, patch_indices
from torchdenoise.patches.matching import Matches, match_patches
from torchdenoise.patches.padding import mirror_pad
from torchdenoise.patches.shifts import shifted_distances, shifted_views

__all__ = [
    "Matches",
    "aggregate_patches",
    "extract_patches",
    "gather_patches",
    "map_tiles",
    "match_patches",
    "mirror_pad",
    "patch_indices",
    "shifted_distances",
    "shifted_views",
]
