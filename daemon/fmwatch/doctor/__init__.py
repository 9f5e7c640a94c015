"""Checks of an installation, each with its cure. They move no relay, publish nothing and store nothing."""
