"""The verb `explore`: the trade-off between latency, area, width and accuracy."""
