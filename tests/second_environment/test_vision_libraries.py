"""timm and torchvision, which need the second environment: `make test-second`."""

import pytest
import timm
import torch
import torchvision
from fusing import checked_fuse, randomized
from model_checks import check_drop_in, check_shrunk
from PIL import Image

import torchbutterfly as tb

SIZES = {
    "img_size": 32,
    "patch_size": 8,
    "embed_dim": 48,
    "depth": 2,
    "num_heads": 2,
    "num_classes": 10,
}
MODELS = {
    "timm vit": lambda: timm.models.VisionTransformer(**SIZES),
    "timm beit": lambda: timm.models.Beit(**SIZES, use_rel_pos_bias=True, init_values=0.1),
    "timm eva": lambda: timm.models.Eva(**SIZES, swiglu_mlp=True, use_rot_pos_emb=True),
    "torchvision vit": lambda: torchvision.models.VisionTransformer(
        32, 8, 2, 2, 48, 96, num_classes=10
    ),
    "torchvision resnet": lambda: torchvision.models.ResNet(
        torchvision.models.resnet.Bottleneck, [1, 1, 1, 1], 10, width_per_group=8
    ),
}


@pytest.mark.parametrize("calibrate", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_drop_in(name, calibrate, tmp_path):
    model = MODELS[name]()
    for values in model.parameters():
        if not values.any():  # a head of zeros would hide every layer
            torch.nn.init.normal_(values, std=0.1)
    # Two of the ResNet's layers hold most of its weights, and a looser budget converts only those.
    check_drop_in(
        model, torch.randn(4, 3, 32, 32), lambda m, x: m(x), tmp_path, calibrate, keep=0.1
    )


@pytest.mark.parametrize("is_fused", [False, True])
def test_shrink_timms_vit(is_fused, tmp_path):
    model = MODELS["timm vit"]().eval()
    for block in model.blocks:
        block.attn.fused_attn = is_fused  # which takes its scale from the width
        block.attn.qkv.weight.data.normal_(std=0.2)[::2] = 0
    batches = torch.randn(10, 8, 3, 32, 32).unbind()
    tb.compress(model, 0.3, calibration=batches, portable=True, include="blocks.*")
    found = check_shrunk(model, batches[0], batches[1], lambda m, x: m(x), tmp_path)
    assert (len(found.narrowed), found.skipped) == (8, {})
    assert model.blocks[0].attn.head_dim < 24
    expected = model(batches[2])
    for block in model.blocks:
        block.attn.fused_attn = not is_fused
    torch.testing.assert_close(model(batches[2]), expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("is_fused", [False, True])
@pytest.mark.parametrize("more", [{}, {"init_values": 0.5, "mlp_layer": timm.layers.SwiGLUPacked}])
def test_fuse_timms_vit(is_fused, more):
    model = randomized(timm.models.VisionTransformer(**SIZES, **more))
    for block in model.blocks:
        block.attn.fused_attn = is_fused
    photos = [torch.randn(count, 3, 32, 32) for count in (2, 1, 5)]
    checked_fuse(model, photos, ["block"] * 2)
    tb.compress(model, 0.3, calibration=[torch.randn(8, 3, 32, 32)] * 10, include="blocks.*")
    checked_fuse(model, photos, ["block"] * 2, 1e-4)


@pytest.mark.parametrize(
    ("name", "kind"), [("timm beit", "block"), ("timm eva", "MLP"), ("torchvision vit", "block")]
)
def test_fuse_other_vits(name, kind):
    photos = [torch.randn(count, 3, 32, 32) for count in (2, 1)]
    checked_fuse(randomized(MODELS[name]()), photos, [kind] * 2)


@pytest.mark.parametrize("classes", [0, 7])
def test_the_command_takes_timms_own_folder(command, tmp_path, classes):
    model = timm.create_model("test_vit", num_classes=classes).eval()
    timm.models._hub.save_for_hf(model, tmp_path / "dense", safe_serialization=True)
    (tmp_path / "photos").mkdir()
    for number, pixels in enumerate(torch.randint(256, (20, 24, 32, 3), dtype=torch.uint8)):
        Image.fromarray(pixels.numpy()).save(tmp_path / "photos" / f"{number}.png")
    report = command("quantize dense out --calibration photos")
    assert report["task"] == ("classification" if classes else "embedding")
    images = torch.randn(2, 3, 160, 160)
    found = tb.from_pretrained("out")(images)["logits" if classes else "pooler_output"]
    assert (found - model(images)).norm() < 0.1 * model(images).norm()
