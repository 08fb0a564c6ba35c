"""`make bench`: cycles and area at the papers' full sizes. Not part of the distribution."""
