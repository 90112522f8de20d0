"""The Mininet lab."""
