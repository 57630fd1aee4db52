"""Section 4 of Holland (2019), with our default as a thirteenth method."""
