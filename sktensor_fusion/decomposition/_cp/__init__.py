"""CP: its estimators, problem, starts, choice of solver and normal form."""
