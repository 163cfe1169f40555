"""The weighted means of one band."""

from torchdenoise.kernels.cpu.nl_means.weights import SPREAD, across, spread_down
from torchdenoise.kernels.cpu.support.runtime import Floats, kernel
from torchdenoise.kernels.cpu.support.simd import WIDTH, add_to, load
from torchdenoise.kernels.cpu.window_means.weights import COLUMNS, Images, Settings, parts_of, weigh


@kernel
def band_means(
    images: Images, settings: Settings, top: int, width: int, band: Floats, weights: Floats, planes: Floats
) -> None:
    box, lag, rows = settings.box, len(settings.box) - 1, band.shape[1]
    inset = len(settings.taps) // 2 + lag // 2
    for left in range(0, width, COLUMNS):
        columns = min(COLUMNS, width - left)
        weigh(images, settings, (top, left, rows + lag, columns + lag), weights, planes)
        for shift in range(len(weights)):
            spread_down(weights, shift, rows, columns, box, planes)
            image, dy, dx = parts_of(shift, settings.window)
            for y in range(rows):
                for x in range(0, columns, WIDTH):
                    weight = across(planes, SPREAD, y + lag, x, box)
                    for c in range(len(band)):
                        place = image * len(band) + c, top + inset + dy + y, left + inset + dx + x
                        add_to(band, (c, y, left + x), weight * load(images.values, place))
