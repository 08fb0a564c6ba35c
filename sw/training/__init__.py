"""Recipes, and the code that they share: `train`, `evaluate`, `export`, `tune`, `personalize`."""
