"""Audio, data sets, training, ONNX import, quantization and the golden model."""

import os

# ONNX Runtime would otherwise report each use to its maker.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
