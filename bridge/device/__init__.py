"""One instrument's life: availability, state and commands."""
