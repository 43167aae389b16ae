"""Reads a folder of images as one tensor, or says what is wrong with it."""

from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

# These are meant as images even if Pillow has no plug-in for them.
_SUFFIXES = {*Image.registered_extensions(), ".heic", ".heif", ".avif", ".jxl", ".dcm"}
_NOT_PICTURES = {".pdf", ".h5", ".hdf", ".mpg", ".mpeg", ".ps", ".eps"}


def load(folder: Path, size: tuple[int, int] | None = None) -> tuple[list[Path], Tensor]:
    """Return the files in order, and their pixels in [0, 1], of shape (n, 3, height, width)."""
    if not folder.is_dir():
        raise SystemExit(f"{folder} is not a folder. Pass the folder that holds the images.")
    paths = [
        path
        for path in sorted(folder.rglob("*"))
        if path.suffix.lower() in _SUFFIXES - _NOT_PICTURES
        and not path.is_dir()
        and not any(part.startswith((".", "__MACOSX")) for part in path.relative_to(folder).parts)
    ]
    if not paths:
        raise SystemExit(f"{folder} holds no images. They need a suffix such as .png or .jpg.")
    images = [_read(path, size) for path in paths]
    for path, image in zip(paths, images):
        if image.shape != images[0].shape:
            raise SystemExit(
                f"{path} is {describe(image)}, but {paths[0]} is {describe(images[0])}. One "
                "perturbation needs one size: pass --size HEIGHT WIDTH to resize them."
            )
    return paths, torch.stack(images)


def describe(image: Tensor) -> str:
    return f"{image.shape[-2]} high and {image.shape[-1]} wide"


def _read(path: Path, size: tuple[int, int] | None) -> Tensor:
    try:
        # Given a name, Pillow maps an uncompressed TIFF into memory, and scrambles a rotated one.
        with path.open("rb") as file, Image.open(file) as image:
            pixels = _pixels(ImageOps.exif_transpose(image))
    except Exception as error:  # Pillow's decoders fail in many ways on a damaged file.
        raise SystemExit(
            f"{path} cannot be read as an image ({type(error).__name__}: {error}). Save it again "
            "as PNG or JPEG, or move it out of the folder."
        ) from error
    if size is None or pixels.shape[1:] == size:
        return pixels
    return torch.nn.functional.interpolate(pixels[None], size, mode="bilinear", antialias=True)[0]


def _pixels(image: Image.Image) -> Tensor:
    """Return the image upright and in colour. What is transparent becomes white, as in a viewer."""
    if image.mode == "F" or image.mode.startswith("I"):  # Pillow would cut these off at 255.
        top = 1 if image.mode == "F" else 65535
        grey = torch.from_numpy(np.asarray(image).astype(np.float32)) / top
        if not (grey.min() >= 0 and grey.max() <= 1):
            raise ValueError(f"its values are not all between 0 and {top}")
        return grey.expand(3, -1, -1)
    shown = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    return torch.from_numpy(np.array(shown)[..., :3]).permute(2, 0, 1) / 255
