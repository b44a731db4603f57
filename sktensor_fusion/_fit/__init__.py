"""What the families of models share: penalties, constrained subproblems, scores of samples, terms over a graph."""
