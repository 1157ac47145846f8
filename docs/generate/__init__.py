"""The makers of those parts of the reference pages that come from the code."""
