"""Importing this lets transformers save and open models that have butterfly layers.

    import torchbutterfly.huggingface
    model = transformers.AutoModel.from_pretrained("compressed")

`compress`, `load` and `from_pretrained` do the same themselves.
"""

from torchbutterfly._integrations import transformers as _transformers

__all__: list[str] = []

_transformers.register()
