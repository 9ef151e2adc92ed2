"""Importing this lets transformers save and open models that have butterfly layers.

    import torchbutterfly.huggingface
    model = transformers.AutoModel.from_pretrained("compressed")

It does the same for diffusers, PEFT and sentence-transformers, if they were imported before it.
Making or loading a butterfly layer does all that too.
"""

from torchbutterfly._io import libraries as _libraries

__all__: list[str] = []

_libraries.register("transformers")
_libraries.register_those_in_use()
