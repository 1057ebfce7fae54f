"""All that leans on the internals of PyTorch, or of a tool that loads or wraps modules.

Each file says why no public means will do, and has tests in tests/python/compat that fail when the internals change.
"""
