"""Starting, or joining, the Dask cluster that a job file asks for, and leaving nothing behind.

A scheduler runs whatever it is sent. So a cluster started here listens on loopback if it is local,
otherwise takes only TLS with throwaway credentials, and serves no dashboard unless asked to.
"""
