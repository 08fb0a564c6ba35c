"""What each board has, its top level, and the synthesis flows."""
