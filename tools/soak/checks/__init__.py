"""What is judged once a run has ended. No check imports the bridge's own code."""
