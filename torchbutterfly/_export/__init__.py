"""Writing, running and checking an ONNX file."""
