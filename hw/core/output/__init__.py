"""From sums to features: the drain, rescaling, tables and the recurrent cell."""
