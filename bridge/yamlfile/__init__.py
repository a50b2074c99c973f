"""Reading a YAML file as people write it, and the types of its values."""
