"""The attack on an exported model and a folder of images."""

import mnist_attack
import numpy as np
import pytest
import torch
from PIL import Image
from support import exported, image_folder
from torch import nn

pytestmark = [pytest.mark.xdist_group("own"), pytest.mark.filterwarnings("ignore:.*torch.jit")]
PIXELS = np.random.default_rng(0).integers(64, 192, (3, 6, 9, 3), dtype=np.uint8)


def network(channels, classes=4, *last):
    torch.manual_seed(0)
    return nn.Sequential(nn.Flatten(), nn.Linear(channels * 54, classes), *last).eval()


def export(path, model, *shape, **options):
    torch.export.save(torch.export.export(model, (torch.rand(shape),), **options), path)
    return path


@pytest.fixture(scope="module")
def colour(tmp_path_factory):
    return export(tmp_path_factory.mktemp("model") / "net.pt2", network(3), 2, 3, 6, 9)


def folder_of(path, arrays=PIXELS):
    path.mkdir()
    for at, array in enumerate(arrays):
        Image.fromarray(array).save(path / f"{at}.PNG")
    return path


def attack(model, folder, *flags):
    paths = ["--model", model, "--folder", folder, "--out", folder.parent / "out"]
    mnist_attack.main([*map(str, paths), "--steps", "15", *flags])
    return torch.load(folder.parent / "out/perturbation.pt")


def test_colour_images_are_fooled_within_the_limit(colour, tmp_path, capsys):
    folder = folder_of(tmp_path / "images")
    (folder / "notes.txt").write_text("not an image")
    (folder / "._0.PNG").write_text("a resource fork")
    delta, images = (
        attack(colour, folder, "--linf", "0.25"),
        torch.tensor(PIXELS).movedim(3, 1) / 255,
    )
    before, after = (network(3)(x).argmax(1) for x in (images, (images + delta).clamp(0, 1)))
    assert delta.abs().max() <= 0.25 and (before != after).all()
    assert "fooled 3 of 3 attacked" in capsys.readouterr().out


@pytest.mark.parametrize(
    "classes, last", [(4, nn.Softmax(1)), (1, nn.Sigmoid()), (1, nn.Identity())]
)
def test_grey_images_and_other_outputs_in_torchscript(tmp_path, classes, last):
    model, grey = network(1, classes, last), PIXELS[..., 0]
    torch.jit.script(model).save(tmp_path / "net.pt")
    classifier = exported.Classifier(tmp_path / "net.pt")
    images = classifier.fitted(image_folder.load(folder_of(tmp_path / "images", grey))[1])
    logits = model[:2](torch.tensor(grey) / 255)
    expected = logits if classes == 1 else logits.diff()
    torch.testing.assert_close(classifier(images).diff(), expected, atol=1e-5, rtol=0)


def test_every_kind_of_file_gives_the_pixels_that_a_viewer_shows(tmp_path):
    grey, exif = PIXELS[0, ..., 0], Image.Exif()
    exif[0x0112] = 6  # To be turned clockwise.
    Image.fromarray(grey.astype(np.uint16) * 257).save(tmp_path / "deep.png")
    Image.fromarray(grey.astype(np.float32) / 255).save(tmp_path / "float.tif")
    Image.fromarray(grey).convert("P").save(tmp_path / "palette.gif")
    Image.fromarray(np.rot90(grey)).save(tmp_path / "turned.png", exif=exif)
    Image.fromarray(np.dstack([0 * grey, 255 - grey])).save(tmp_path / "transparent.png")
    expected = (torch.tensor(grey) / 255).expand(5, 3, 6, 9)
    torch.testing.assert_close(image_folder.load(tmp_path)[1], expected)


def test_bad_images_are_named(colour, tmp_path):
    with pytest.raises(SystemExit, match="holds no images"):
        attack(colour, folder_of(tmp_path / "empty", []))
    with pytest.raises(SystemExit, match="1.PNG is 5 high and 9 wide, but.*--size"):
        attack(colour, folder_of(tmp_path / "mixed", [PIXELS[0], PIXELS[1, :5]]))
    folder = folder_of(tmp_path / "small", PIXELS[:, :5])
    with pytest.raises(SystemExit, match="Pass --size 6 9"):
        attack(colour, folder)
    assert attack(colour, folder, "--size", "6", "9", "--steps", "1").shape == (3, 6, 9)
    (folder / "0.PNG").write_bytes((folder / "0.PNG").read_bytes()[:80])
    with pytest.raises(SystemExit, match="0.PNG cannot be read"):
        attack(colour, folder)


def test_bad_models_are_named(tmp_path):
    folder = folder_of(tmp_path / "images")
    torch.save(network(3).state_dict(), tmp_path / "weights.pt")
    torch.jit.script(nn.Linear(5, 2)).save(tmp_path / "other.pt")
    noisy = network(3, 4, nn.Dropout()).train()
    models = {
        "is not a file": tmp_path / "missing.pt2",
        "weights alone": tmp_path / "weights.pt",
        r"cannot score images of shape \(3, 6, 9\)": tmp_path / "other.pt",
        "takes grey images": export(tmp_path / "grey.pt2", network(1), 1, 1, 6, 9),
        "differently each time": export(tmp_path / "noisy.pt2", noisy, 1, 3, 6, 9),
    }
    for message, path in models.items():
        with pytest.raises(SystemExit, match=message):
            attack(path, folder)
