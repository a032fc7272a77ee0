"""Check the package on a GPU against known answers. Start at `__main__.py`.

A check is a function of a device that yields `Finding`s. It makes its data and its answer on the
CPU, so both are the same for every device. It may import only the package's required dependencies.
"""
