"""A transmitter's audio response: demodulated audio, lined up with its reference, fitted to a curve."""
