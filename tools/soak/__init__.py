"""The soak test: the real bridge under random faults and commands, held to its contract."""
