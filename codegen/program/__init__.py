"""A schedule on a given array: its descriptors, the hardware that it needs, its memory images."""
