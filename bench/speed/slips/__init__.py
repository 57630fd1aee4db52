"""Finds the cases that have become slower since an earlier commit."""
