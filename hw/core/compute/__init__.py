"""From reads to sums: padding, weight decoding, the array and its accumulators."""
