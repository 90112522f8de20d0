"""The controller: it gathers flows, makes a plan and publishes it, for as long as it holds the lease."""
