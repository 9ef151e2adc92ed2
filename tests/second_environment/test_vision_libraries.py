"""timm and torchvision, which need the second environment: `make test-second`."""

import pytest
import timm
import torch
import torchvision
from model_checks import check_drop_in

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
