"""Bandwidth with an availability guarantee (BATE): admission, scheduling, verification and recovery."""
