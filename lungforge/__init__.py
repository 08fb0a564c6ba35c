"""Compile ONNX models into bit-exact FPGA accelerators, and run them."""
