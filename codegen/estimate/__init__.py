"""Models of time and area, and the choice of array that they guide."""
