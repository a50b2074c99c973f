"""The serial side: ports, and one owner for each bus."""
