"""Samples in, a Measurement out. Knows no law and does no I/O."""
