"""What is known of the receiver's gain, spurs, level and clock: how it is found, stored and aged."""
