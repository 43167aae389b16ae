"""`torch-zo attack` on an exported model and a folder of images."""

import numpy as np
import pytest
import torch
from PIL import Image
from torch import nn
from torch.export import Dim
from transformers import ViTConfig, ViTForImageClassification

from tests.helpers import seeds
from torch_zo import commands
from torch_zo.commands.attack import vetting
from torch_zo.commands.attack.model_file import ModelFile

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit")
PIXELS = np.random.default_rng(0).integers(64, 192, (3, 6, 9, 3), dtype=np.uint8)
IMAGES = torch.tensor(PIXELS).movedim(3, 1) / 255


def network(channels, classes=4, *last):
    torch.manual_seed(0)
    return nn.Sequential(nn.Flatten(), nn.Linear(channels * 54, classes), *last).eval()


def export(path, model, *shape, **options):
    torch.export.save(torch.export.export(model, (torch.rand(shape),), **options), path)
    return path


def script(path, model):
    torch.jit.script(model).save(path)
    return path


def folder_of(path, arrays=PIXELS):
    path.mkdir()
    for at, array in enumerate(arrays):
        Image.fromarray(array).save(path / f"{at}.PNG")
    return path


def attack(model, folder, *flags):
    paths = ["--model", model, "--folder", folder, "--out", folder.parent / "out"]
    commands.main(["attack", *map(str, paths), "--steps", "15", *flags])
    return torch.load(folder.parent / "out/perturbation.pt")


def logits(path, images=IMAGES, kind=None):
    scorer, centred, _ = vetting.vetted(ModelFile(path), images, kind)
    return scorer(centred)


def fools_all(model, delta):
    return (model(IMAGES).argmax(1) != model((IMAGES + delta).clamp(0, 1)).argmax(1)).all()


@seeds(3)
def test_colour_images_are_fooled_within_the_limit(tmp_path, capsys, seed):
    folder = folder_of(tmp_path / "images")
    (folder / "notes.txt").write_text("not an image")
    (folder / "._0.PNG").write_text("a resource fork")
    path = export(tmp_path / "net.pt2", network(3), 2, 3, 6, 9)
    delta = attack(path, folder, "--linf", "0.25", "--seed", str(seed))
    assert delta.abs().max() <= 0.25 and fools_all(network(3), delta)
    assert "fooled 3 of 3 attacked" in capsys.readouterr().out


@torch.no_grad()
def vision_transformer():
    """Its bias puts all of `IMAGES` in one class, near the boundary, so that a δ exists."""
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 1}
    config = ViTConfig(intermediate_size=8, image_size=(6, 9), patch_size=3, num_labels=2, **sizes)
    model = ViTForImageClassification(config).eval()
    margins = model(IMAGES).logits.diff()
    model.classifier.bias[0] += margins.max() + margins.std()
    return model


def test_an_export_from_transformers_is_attacked_without_transformers(tmp_path, newcomer):
    model = vision_transformer()
    keywords = {"interpolate_pos_encoding": False, "pixel_values": IMAGES}
    torch.export.save(torch.export.export(model, (), keywords), path := tmp_path / "vit.pt2")
    with torch.no_grad():
        torch.testing.assert_close(logits(path), model(IMAGES).logits)
    flags = ["--model", path, "--folder", folder_of(tmp_path / "images"), "--steps", 20]
    done = newcomer.python("-m", "torch_zo", "attack", *flags, without=["transformers"])
    assert "fooled 3 of 3 attacked" in done.stdout, done.stdout + done.stderr
    delta = torch.load(newcomer.folder / "outputs/attack/perturbation.pt")
    assert fools_all(lambda images: model(images).logits, delta)


@pytest.mark.parametrize(
    "size, allowed",
    [
        (Dim.STATIC, [4]),
        (Dim("n", min=3), range(3, 300)),
        (Dim("n", max=5), range(1, 6)),
        (Dim("n", min=4, max=6), range(4, 7)),
        (2 * Dim("n", max=5), range(2, 11, 2)),
        (Dim.AUTO, range(1, 300)),
    ],
    ids=["fixed", "least", "greatest", "both", "even", "any"],
)
def test_any_number_of_images_is_scored_in_batches_that_the_export_allows(tmp_path, size, allowed):
    path = export(tmp_path / "net.pt2", network(3), 4, 3, 6, 9, dynamic_shapes=({0: size},))
    model, sizes = ModelFile(path), set()
    model.module.register_forward_pre_hook(lambda _, args: sizes.add(len(args[0])))
    for count in (1, 2, 3, 7, 13, 260):
        images = torch.rand(count, 3, 6, 9)
        torch.testing.assert_close(model(images), network(3)(images))
    assert sizes <= set(allowed)


@pytest.mark.parametrize(
    "classes, last", [(4, nn.Softmax(1)), (1, nn.Sigmoid()), (1, nn.Identity())]
)
@pytest.mark.parametrize("scripted", [False, True], ids=["export", "TorchScript"])
def test_grey_images_and_probabilities(tmp_path, classes, last, scripted):
    model, grey, path = network(1, classes, last), IMAGES[:, :1], tmp_path / "net.pt2"
    model[1].bias.detach().sub_(2)
    script(path, model) if scripted else export(path, model, 2, 1, 6, 9)
    expected = model[:2](grey) if classes == 1 else model[:2](grey).diff()
    found = logits(path, grey.expand(-1, 3, -1, -1)).diff()
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=0)


def test_a_flag_settles_one_output_that_lies_between_0_and_1(tmp_path, capsys):
    model = nn.Sequential(nn.Sigmoid(), *network(3, 1))  # A sigmoid, but not the last layer.
    model[2].bias.detach().add_(0.5 - model(IMAGES).mean().detach())
    path, folder = export(tmp_path / "net.pt2", model, 3, 3, 6, 9), folder_of(tmp_path / "images")
    with pytest.raises(SystemExit, match="Pass --scores logits or --scores probabilities"):
        attack(path, folder)
    torch.testing.assert_close(logits(path, kind="logits").diff(), model(IMAGES))
    torch.testing.assert_close(logits(path, kind="probabilities").diff(), model(IMAGES).logit())
    delta = attack(path, folder, "--scores", "logits", "--kappa", "1e-3")
    assert (model((IMAGES + delta).clamp(0, 1)) < 0).all()
    assert "probabilities" not in capsys.readouterr().out


def with_layer(layer):
    return nn.Sequential(layer, *network(3))


@pytest.mark.parametrize(
    "layer, batch, cause",
    [
        (nn.BatchNorm2d(3), 1, "running_mean, as BatchNorm does in training mode"),
        (nn.BatchNorm2d(3), 4, "running_mean, as BatchNorm does in training mode"),
        (nn.BatchNorm2d(3, track_running_stats=False), 4, "beside other images, as BatchNorm"),
        (nn.Dropout(), 1, "each time, as dropout does in training mode"),
        (nn.Dropout2d(0.03), 4, "each time, as dropout does in training mode"),
    ],
)
def test_an_export_in_training_mode_is_refused_with_the_cause(tmp_path, layer, batch, cause):
    path = export(tmp_path / "net.pt2", with_layer(layer).train(), batch, 3, 6, 9)
    with pytest.raises(SystemExit, match=rf"{cause}.*model\.eval\(\)"):
        logits(path, IMAGES[:1])


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
def test_so_is_a_trace(tmp_path):
    model = with_layer(nn.BatchNorm2d(3)).train()
    torch.jit.trace(model, IMAGES, check_trace=False).save(tmp_path / "net.pt")
    with pytest.raises(SystemExit, match="as BatchNorm does in training mode"):
        logits(tmp_path / "net.pt")


@pytest.mark.parametrize(
    "layer", [nn.BatchNorm2d(3).eval(), nn.Dropout(0.0), nn.InstanceNorm2d(3)], ids=str
)
def test_layers_that_look_at_one_image_alone_are_accepted(tmp_path, layer):
    path = export(tmp_path / "net.pt2", with_layer(layer), 2, 3, 6, 9)
    torch.testing.assert_close(logits(path), with_layer(layer)(IMAGES), atol=1e-5, rtol=0)


def test_bad_images_are_named(tmp_path):
    colour = export(tmp_path / "net.pt2", network(3), 2, 3, 6, 9)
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
    folder, constant = folder_of(tmp_path / "images"), network(3, 4, nn.Threshold(99.0, 2.0))
    torch.save(network(3).state_dict(), tmp_path / "weights.pt")
    models = {
        "is not a file": tmp_path / "missing.pt2",
        "weights alone": tmp_path / "weights.pt",
        r"cannot score images of shape \(3, 6, 9\)": script(tmp_path / "5.pt", nn.Linear(5, 2)),
        "takes grey images": export(tmp_path / "grey.pt2", network(1), 1, 1, 6, 9),
        "tie on every image": script(tmp_path / "constant.pt", constant),
    }
    for message, path in models.items():
        with pytest.raises(SystemExit, match=message):
            attack(path, folder)
