"""Newton's method and its variants, on sums over blocks."""
