"""Importing this lets transformers save and open models that have butterfly layers.

    import torchbutterfly.huggingface
    model = transformers.AutoModel.from_pretrained("compressed")

So does `import torchbutterfly`. This one also fails at once if transformers is missing or too old.
"""

from torchbutterfly._io import libraries as _libraries

__all__: list[str] = []

_libraries.register("transformers")
