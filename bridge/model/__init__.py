"""The vocabulary that all other parts share. It depends on none of them."""
