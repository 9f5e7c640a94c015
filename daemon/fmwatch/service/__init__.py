"""The daemon: a reader thread, a measuring thread, and the loop that drives alarms and outputs."""
