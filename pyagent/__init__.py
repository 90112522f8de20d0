"""The host and router agent."""
