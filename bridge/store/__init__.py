"""What outlives the process, in `state_dir`."""
