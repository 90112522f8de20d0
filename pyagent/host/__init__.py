"""The agent on a host: it finds the instances, measures their traffic and installs their paths."""
