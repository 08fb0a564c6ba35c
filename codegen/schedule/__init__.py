"""What to run and where its tensors live. Nothing here depends on the size of the array."""
