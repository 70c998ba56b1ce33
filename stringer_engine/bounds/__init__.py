"""Proofs of how low the peak utilization can possibly be."""
