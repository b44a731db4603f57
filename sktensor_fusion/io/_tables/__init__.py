"""Tables, in frames and in files."""
