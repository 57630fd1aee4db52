"""The compiled core: `passes` binds the C library, and `exact` is the exact loop."""
