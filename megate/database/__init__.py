"""The TE database: its records and keys, a client, the embedded server and credentials.

Agents import this package, so nothing in it loads NumPy or Arrow.
"""
