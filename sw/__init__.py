"""Audio, data sets, training, ONNX import, quantization and the golden model."""
