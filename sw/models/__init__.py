"""The networks, in PyTorch. Each is an encoder, followed by the shared dense stage."""
