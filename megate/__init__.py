"""WAN traffic engineering for each container and VM."""
