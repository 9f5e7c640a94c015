"""Every site on a broker at a glance: listener.py fills board.py, and table.py shows it."""
