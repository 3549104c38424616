"""A result in numbers, words and pictures, for its own methods and for the command line."""

PLOT_SUFFIXES = (".png", ".pdf", ".svg")
