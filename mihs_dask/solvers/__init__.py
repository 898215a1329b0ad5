"""The algorithms, one a file, and the driver around them.

They see the data only through ``protocol.Problem``.
"""
