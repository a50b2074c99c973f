"""Threads, timers and logging, as every other part needs them."""
