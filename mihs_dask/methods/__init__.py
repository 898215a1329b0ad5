"""The algorithms, one a file. They see the data only through ``protocol.Problem``."""
