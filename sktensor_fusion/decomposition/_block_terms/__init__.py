"""Block terms, of which a Tucker model is the case with one term."""
