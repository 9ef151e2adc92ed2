"""A butterfly layer in the operators that ONNX has. docs/deploy.md describes the form."""
