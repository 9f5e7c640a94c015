"""The rules that are judged from tables and maps, not from the signal. The daemon never imports this."""
