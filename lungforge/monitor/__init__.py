"""Follow a recording or live sound in sliding windows: events as they end, then a verdict."""
