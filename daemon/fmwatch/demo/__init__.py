"""fmwatch demo: the real service on the simulator, with a private broker."""
