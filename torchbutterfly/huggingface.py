"""Importing this lets transformers save and open models that have butterfly layers.

    import torchbutterfly.huggingface
    model = transformers.AutoModel.from_pretrained("compressed")

So does `import torchbutterfly`. This one also fails at once if transformers is missing or too old.
"""

import torchbutterfly._io.transformers  # noqa: F401

__all__: list[str] = []
