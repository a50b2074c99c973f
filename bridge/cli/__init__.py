"""The command line: it parses arguments and wires the parts together."""
