"""Speed and memory, each measured beside a rival on the same input."""
