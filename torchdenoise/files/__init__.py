"""Reading and writing images with their bit depth, alpha, frames and metadata. Torch is not imported."""

from torchdenoise.files.folders import find_images
from torchdenoise.files.picture import Picture
from torchdenoise.files.reading import MAX_PIXELS, read_image, read_tensor
from torchdenoise.files.writing import write_image

__all__ = ["MAX_PIXELS", "Picture", "find_images", "read_image", "read_tensor", "write_image"]
