"""ONNX files: building them, running them, and reading their constants."""
