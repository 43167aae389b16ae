"""Images are read as a viewer shows them."""

import numpy as np
import pytest
import torch
from PIL import Image

from torch_zo.commands.attack import image_folder

GREY = np.random.default_rng(0).integers(64, 192, (6, 9), dtype=np.uint8)
# For each EXIF orientation, how a file stores an upright picture.
STORED = {
    1: GREY,
    2: GREY[:, ::-1],
    3: GREY[::-1, ::-1],
    4: GREY[::-1],
    5: GREY.T,
    6: np.rot90(GREY),
    7: GREY[::-1, ::-1].T,
    8: np.rot90(GREY, -1),
}


def assert_all_show_grey(folder, count):
    expected = (torch.tensor(GREY) / 255).expand(count, 3, 6, 9)
    torch.testing.assert_close(image_folder.load(folder)[1], expected)


def test_every_depth_palette_and_transparency(tmp_path):
    Image.fromarray(GREY.astype(np.uint16) * 257).save(tmp_path / "deep.png")
    Image.fromarray(GREY.astype(np.float32) / 255).save(tmp_path / "float.tif")
    Image.fromarray(GREY).convert("P").save(tmp_path / "palette.gif")
    Image.fromarray(np.dstack([0 * GREY, 255 - GREY])).save(tmp_path / "transparent.png")
    assert_all_show_grey(tmp_path, 4)


@pytest.mark.parametrize("orientation", STORED)
def test_every_orientation_is_read_upright(tmp_path, orientation):
    exif, stored = Image.Exif(), STORED[orientation]
    exif[0x0112] = orientation
    images = [Image.fromarray(stored).convert(mode) for mode in ("L", "P", "RGB", "RGBA")]
    for image in [*images, Image.fromarray(stored.astype(np.uint16) * 257)]:
        name = image.mode.replace(";", "")
        image.save(tmp_path / f"{name}.png", exif=exif)
        for compression in ("raw", "tiff_lzw"):
            image.save(tmp_path / f"{name} {compression}.tif", exif=exif, compression=compression)
    assert_all_show_grey(tmp_path, 15)
