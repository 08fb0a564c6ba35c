"""The accelerator in Amaranth, and the formats that software shares with it."""
